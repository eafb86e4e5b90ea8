"""The parameters that a value of Delta stands for."""


def values_at(lft, deltas):
    sources = zip(lft.names, lft.sources, deltas, strict=True)
    return {name: parameter.value(delta) for name, parameter, delta in sources}
