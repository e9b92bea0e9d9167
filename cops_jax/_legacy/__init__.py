"""All that exists only to read what earlier releases stored.

It turns old state into today's plain state, and leaves the rest to the codecs. So it does not depend on how the
classes that compute are laid out.
"""
