"""How a plain call reaches a device, with as little compiling as it can."""
