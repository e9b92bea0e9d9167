"""`cops-jax fit`, which gives a tuned band over bins of x, or sets around the built-in model."""

import contextlib
import dataclasses
import math
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from cops_jax import _saving
from cops_jax._base import inputs
from cops_jax._cli.answers import BandPredictor, ModelPredictor, answer, sizes
from cops_jax._cli.fit_table import FitTable, read_sample
from cops_jax._cli.outputs import (
    SummaryLine,
    aligned,
    check_outputs,
    percent,
    picture_format,
    place_for_summary,
    print_summary,
    save_picture,
    some_rows,
    title,
)
from cops_jax._cli.rows import FileRows, given_hints, time_kind
from cops_jax._cli.tables import Kind, Wanted, note, table_format, write_table
from cops_jax._core.level_sets import Sets, describe
from cops_jax._host.api.trend_tuning import tune_around_trend
from cops_jax._host.devices import host_float64
from cops_jax._host.files import replacing
from cops_jax._host.possible_values import Guess, Support, has_real_modes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WHOLE = {"yes": True, "no": False, None: None}
_MOST_PANELS = 8


def run(arguments: Namespace) -> None:
    """Fit and print a band or a model, and write the files that were asked for."""
    _check_options(arguments)
    picture_kind = arguments.plot and picture_format(arguments.plot)
    table_kind = table_format(arguments.out)
    sample = read_sample(arguments)
    responses = sample.y.columns
    new = None if arguments.predict is None else _read_new_rows(sample, arguments)

    with contextlib.ExitStack() as outputs:
        # All files are opened first and replaced last, so a failure leaves them as they were.
        saved = arguments.save and outputs.enter_context(replacing(arguments.save))
        picture = arguments.plot and outputs.enter_context(replacing(arguments.plot))
        out = arguments.out and outputs.enter_context(replacing(arguments.out))
        fit = (ModelFit if sample.needs_model else BandFit)(sample, arguments)
        summary = fit.summary()
        if saved:
            notes = fit.predictor.as_notes() | {"y": responses if len(responses) > 1 else responses[0]}
            with host_float64():
                _saving.write(saved, fit.predictor.fitted, notes | sample.remembered.as_notes())
        if picture:
            save_picture(picture, picture_kind, fit.draw)
        if new:
            truth = new.truth(responses, given_hints(arguments))
            found = answer(fit.predictor, new, new.named(sample.x.columns), truth, responses)
            sample.remembered.note_dates_beyond(new.table, new.values)
            summary += f"\n\nIn {new.table.path}:\n{found.report}" if found.report else ""
        if new and out:
            write_table(out, table_kind, new.table, [found.sets, found.predictions], arguments.decimal)

    # Printing comes last, so that a closed pipe loses no file.
    print_summary(summary, place_for_summary(arguments.out, arguments.save, prints_table=bool(new and not out)))
    if new and out:
        note(f"Wrote {len(found.sets):,} rows with {percent(arguments.alpha)} sets to {arguments.out}")
    elif new:
        write_table(None, "csv", new.table, [found.sets, found.predictions], arguments.decimal)


def _read_new_rows(sample: FitTable, arguments: Namespace) -> FileRows:
    """The second table, whose columns must be of the same kinds as those of x."""
    wanted = [
        Wanted(column.name, Kind.of(column), dates.style)
        for column, dates in zip(sample.x, sample.remembered.dates, strict=True)
    ]
    new = FileRows.read(arguments.predict, wanted, given_hints(arguments), skip_is_optional=True)
    for fitted, column in zip(sample.x, new.values, strict=True):
        if Kind.of(fitted) is Kind.TIMES:
            new.check_kind_of_time(column, time_kind(fitted))
    return new


def _check_options(arguments: Namespace) -> None:
    inputs.as_alpha(arguments.alpha)
    if not 0 <= arguments.seed < 2**32:
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}; got {arguments.seed}.")
    if arguments.out is not None and arguments.predict is None:
        raise ValueError("--out is for the sets of a second table. Give that table with --predict.")
    if arguments.centiles and arguments.plot is None:
        raise ValueError("--centiles are drawn in a picture. Name its file with --plot.")
    if arguments.centiles and max(arguments.centiles) < 0.01:
        raise ValueError("--centiles takes percentages. For the quantile at 0.975, give 97.5.")
    for option, is_given in (
        ("--connected", arguments.connected),
        ("--centiles", arguments.centiles),
        ("--whole yes", arguments.whole == "yes"),
    ):
        if is_given and len(set(arguments.y)) > 1:
            raise ValueError(f"{option} is only for one --y. Leave it out, or fit each output by itself.")
    check_outputs([arguments.table, arguments.predict], [arguments.plot, arguments.save, arguments.out])


class BandFit:
    """A tuned band for a few columns of numbers or dates, with its picture and its summary."""

    @host_float64()
    def __init__(self, sample: FitTable, arguments: Namespace) -> None:
        self.x = sample.x
        self.y = sample.y[:, 0]
        self.alpha = arguments.alpha
        y = self.y.to_numpy()
        self.band, trend, self.gain, tuning = tune_around_trend(
            self.x, y, self.alpha, arguments.seed, arguments.score, arguments.bounds
        )
        self.predictor = BandPredictor(self.band, self.alpha, trend)
        if arguments.score is None or arguments.whole:
            has_bounds = arguments.bounds is not None or arguments.score is not None
            support = Support.guess(y[tuning], has_bounds=has_bounds, whole=_WHOLE[arguments.whole])
            bins = self.predictor.bins(self.x)
            guess = Guess.of(support, y[~tuning], bins[~tuning], self.band.partition.n_bins)
            if guess.notice:
                note(f"{guess.notice} To spare that, give --bounds and --whole.")
            some = self.predictor.sets(self.x[some_rows(len(y))])
            joins_pieces = arguments.score is None and not has_real_modes(
                np.asarray(some.lower), np.asarray(some.upper)
            )
            self.predictor = dataclasses.replace(self.predictor, guess=guess, joins_pieces=joins_pieces)

    @host_float64()
    def draw(self, figure: "Figure") -> None:
        from cops_jax import plot
        from cops_jax.plot import _bands

        ax = figure.subplots()
        if self.x.width == 1:
            _bands.band_as_shown(self.band, self.predictor.shown, self.x, self.y, self.alpha, ax)
        else:
            rows = some_rows(len(self.y))
            plot.rows(self.predictor.sets(self.x[rows]), self.y[rows], alpha=self.alpha, ax=ax)

    @host_float64()
    def summary(self) -> str:
        """Each bin's set, at its middle row by the first covariate."""
        band = self.band
        bins = np.asarray(band.partition.assign(self.x))
        leading = self.x[:, 0]
        order = np.lexsort([leading.to_physical().to_numpy(), bins])
        used, first, rows = np.unique(bins[order], return_index=True, return_counts=True)
        sets = self.predictor.sets(self.x[order[first + rows // 2]])
        counts = np.asarray(band.counts)
        names = list(map(band.partition._names().get, used))
        if self.x.width == 1 and leading.dtype.is_temporal():  # Nothing is promised beyond the dates that were seen.
            names = _spans(leading[order[first]], leading[order[first + rows - 1]])
        lines = [
            SummaryLine(str(names[i]), str(rows[i]), str(counts[number]), describe(sets.lower[i], sets.upper[i]))
            for i, number in enumerate(used)
        ]
        where = "within each of these bins" if len(used) > 1 else "over all x together"
        parts = [
            f"{title(self.alpha, self.x.columns, [self.y.name], len(self.y))} in {len(used)} bin(s).\n"
            f"{len(bins) - counts.sum():,} rows chose the bins and bandwidths. The other {counts.sum():,} are ranked.",
            aligned([SummaryLine(" x ".join(self.x.columns), "rows", "ranked", self.y.name), *lines]),
            "\n".join([*self._remarks(len(used)), f"Guarantee: coverage is at least {percent(self.alpha)} {where}."]),
        ]
        return "\n\n".join(parts)

    def _remarks(self, n_bins: int) -> list[str]:
        remarks = _of_support(self.y.name, self.predictor.support)
        if self.band._trend is not None:
            moves = "moves" if self.band._trend.scale is None else "moves and stretches"
            remarks += [
                f"The residuals of a trend in x are ranked. Sets of y itself are {self.gain:.3g} times as long.",
                f"So a set {moves} with x within its bin. It is shown at a middle row.",
            ]
        elif self.band.score != "local":
            remarks.append(
                f"With the {self.band.score} score the set varies within a bin. It is shown at a middle row."
            )
        elif n_bins == 1:
            remarks += [
                "With one bin the set is the same for all x: the rows are too few to cut, or cutting gained nothing.",
                "For sets that follow x, try --score residual.",
            ]
        if self.x.width > 2:
            remarks.append("With this many covariates, --score residual may give far shorter sets.")
        return remarks


def _of_support(name: str, support: Support) -> list[str]:
    if support == Support():
        return []
    return [f"{name} is taken to be {support}. To say otherwise, give --bounds or --whole."]


def _spans(first: pl.Series, last: pl.Series) -> Any:
    ends = pl.concat([first, last])
    times = inputs.as_times(ends)
    assert times is not None
    clock = inputs.Clock.learn(times)
    texts = clock.show(clock.encode(ends))
    return [f"{start} to {stop}" for start, stop in zip(texts, texts[len(first) :], strict=False)]


def curve_columns(x: pl.DataFrame) -> tuple[str, str | None] | None:
    """The names of the one number or time, and of the group if there is one; or None if x is more than that."""
    along, *others = sorted(x, key=lambda column: (column.dtype == pl.String, -column.n_unique()))
    if along.dtype == pl.String or along.n_unique() < 3 or len(others) > 1:
        return None
    if others and others[0].n_unique() > _MOST_PANELS:
        return None
    return along.name, others[0].name if others else None


class ModelFit:
    """The built-in model for categories, groups, many columns or several outputs, with its picture and its summary."""

    def __init__(self, sample: FitTable, arguments: Namespace) -> None:
        from cops_jax.sklearn import COPSRegressor

        self.x = sample.x
        self.y = sample.y
        self.subjects = sample.subjects
        self.centiles = arguments.centiles
        self.curve = curve_columns(self.x)
        if self.centiles and self.curve is None:
            raise ValueError(
                f"--centiles are drawn along one number or date, with at most one more column of up to "
                f"{_MOST_PANELS} groups. "
                f"Here x is {', '.join(self.x.columns)}. Give fewer columns, or join the groups into one."
            )
        self.alpha = arguments.alpha
        self.groups = self.x.columns[self.x.width - len(arguments.group or ()) :]
        self.model = COPSRegressor(
            None,
            self.alpha,
            arguments.seed,
            group_by=self.groups or None,
            bounds=arguments.bounds,
            route="model",
            connected=arguments.connected,
            whole=_WHOLE[arguments.whole],
        )
        y = self.y if self.y.width > 1 else self.y[:, 0].to_numpy()
        self.model.fit(self.x, y, subjects=None if self.subjects is None else self.subjects.to_numpy())
        self.predictor = ModelPredictor(self.model, self.alpha)

    def draw(self, figure: "Figure") -> None:
        """Draw only rows that trained no model, since the others would look better than new rows will."""
        from cops_jax import plot

        ranked = np.flatnonzero(self.model.ranked_)
        rows = ranked[some_rows(len(ranked))]
        x = self.x[rows]
        y = self.y[rows]
        if y.width == 2:
            self._draw_regions(figure, rows)
        elif y.width > 2:
            self._draw_boxes(figure, rows)
        elif self.curve is not None and (x.width > 1 or self.centiles):
            self._draw_along(figure, *self.curve, rows)
        elif x.width == 1 and not x[:, 0].has_nulls():
            plot.band(self.model, x, y[:, 0], ax=figure.subplots())
        else:
            ax = plot.rows(self.predictor.sets(x), y[:, 0], alpha=self.alpha, ax=figure.subplots())
            if self.model.augmented_:
                ax.set_title("These rows taught the centre, so new rows will miss more often", fontsize="medium")

    def _draw_along(self, figure: "Figure", x: str, by: str | None, rows: np.ndarray) -> None:
        """A panel for each group."""
        from cops_jax import plot

        labels = np.zeros(len(rows)) if by is None else inputs.as_labels(self.x[by][rows])
        groups = np.unique(labels[self.x[x][rows].is_not_null().to_numpy()])
        lines = math.ceil(len(groups) / 2)
        if len(groups) > 1:
            figure.set_size_inches(11, 4.2 * lines)
        first = None
        for place, group in enumerate(groups):
            own = rows[labels == group]
            ax = figure.add_subplot(lines, min(len(groups), 2), place + 1, sharex=first, sharey=first)
            plot.along(self.model, self.x[own], self.y[own, 0], x=x, by=by, levels=self.centiles, ax=ax)
            first = first or ax

    def _draw_regions(self, figure: "Figure", rows: np.ndarray) -> None:
        """Draw the regions of two rows that differ in their first prediction."""
        from cops_jax import plot

        figure.set_size_inches(10, 5)
        order = rows[np.argsort(self.model.predict(self.x[rows])[:, 0])]
        shown = {"low": int(order[len(order) // 5]), "high": int(order[4 * len(order) // 5])}
        for ax, (level, row) in zip(figure.subplots(1, 2), shown.items(), strict=True):
            region = self.predictor.sets(self.x[row])
            plot.region(region, self.y[row], data=self.y[some_rows(len(self.y))], alpha=self.alpha, ax=ax)
            ax.set_title(f"A row with a {level} first prediction")

    def _draw_boxes(self, figure: "Figure", rows: np.ndarray) -> None:
        """A panel for each output, with its side of the box around each row's region."""
        from cops_jax import plot

        rows = rows[:: len(rows) // 100 + 1]
        box = self.predictor.sets(self.x[rows]).box
        lines = math.ceil(self.y.width / 2)
        figure.set_size_inches(11, 3.4 * lines)
        for place, y in enumerate(self.y[rows]):
            sides = Sets(box[:, place, 0], box[:, place, 1], np.zeros(len(rows), bool))  # type: ignore[arg-type]
            ax = figure.add_subplot(lines, 2, place + 1)
            plot.rows(sides, y, label=f"box around the {percent(self.alpha)} region", ax=ax)

    def summary(self) -> str:
        """The rows and the typical size of the sets, in each group or overall."""
        groups = self._rows_of_groups()
        ranked = {name: rows[self.model.ranked_[rows]] for name, rows in groups.items()}
        shown = {name: rows[some_rows(len(rows))] for name, rows in ranked.items()}
        asked = np.concatenate(list(shown.values()))
        found = np.full(len(self.y), np.nan)
        if len(asked):
            found[asked] = sizes(self.predictor.sets(self.x[asked]))
        lines = [
            SummaryLine(
                ", ".join(self.groups), "rows", "ranked", "median volume" if self.y.width > 1 else "median length"
            )
        ]
        for name, rows in groups.items():
            median = np.median(found[shown[name]]) if len(shown[name]) else np.inf
            lines.append(SummaryLine(name, str(len(rows)), str(len(ranked[name])), f"{median:.4g}"))
        remarks = "\n".join([*_of_support(self.y.columns[0], self.predictor.support), self._guarantee(len(groups))])
        return (
            f"{title(self.alpha, self.x.columns, self.y.columns, len(self.y))}.\n"
            f"{self.model.ranked_.sum():,} of them are ranked, by their residuals. The others trained the model.\n\n"
            f"{aligned(lines)}\n\n{remarks}"
        )

    def _guarantee(self, n_groups: int) -> str:
        places = ["overall"]
        if self.groups:
            places.append("within each group")
        if self.model.band_.partition.n_bins > n_groups:
            places.append(f"within each range of the predicted {self.model.bin_by_} that the fit chose")
        whom = "" if self.subjects is None else f", for a random row of a new {self.subjects.name}"
        return (
            f"Guarantee: coverage is at least {percent(self.alpha)} {' and '.join(places)}{whom}.\n"
            "It is not promised within ranges of a covariate. For each category of one, name that with --group."
        )

    def _rows_of_groups(self) -> dict[str, np.ndarray]:
        """The row numbers of each group, in the order of the groups' names."""
        if not self.groups:
            return {"all": np.arange(len(self.y))}
        labels = zip(*(inputs.as_labels(self.x[name]) for name in self.groups), strict=True)
        names, members, counts = np.unique(list(map(", ".join, labels)), return_inverse=True, return_counts=True)
        rows = np.split(np.argsort(members, kind="stable"), counts.cumsum()[:-1])
        return dict(zip(names.tolist(), rows, strict=True))
