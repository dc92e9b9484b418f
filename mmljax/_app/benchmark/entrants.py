"""The estimators that a benchmark can run. Every command imports this file, so it stays light."""

from typing import NamedTuple

SCHEMES = ("complete", "type1", "random")
WEIBULL = "weibull"


class Entrant(NamedTuple):
    """An estimator, described so that another process can load it."""

    name: str
    source: str  # "mmljax", "peer" or "user"
    target: str  # ours: a key of OURS. A peer's: its maker in peers.py. A user's: module:function
    expected: str  # the reference that it must match, "own" if none, or "auto" to find out
    tolerance: float = 1e-3
    package: str | None = None  # that it needs
    quick: bool = False  # known to manage the whole batch, so it is not tried on smaller ones
    excused: float = 0.0  # the share of datasets on which it may be wrong
    schemes: tuple[str, ...] = SCHEMES  # the censoring that it serves
    families: tuple[str, ...] | None = (WEIBULL,)  # the laws that it serves, or None for any
    cores: str = "measured"  # that it uses: "one", "all" or "measured"


REFERENCES = {"ml": "ML", "mml": "MML", "exposure": "MML under the exposure prior"}
# The one entrant whose data and answers stay on the device.
INSIDE_JIT = "jit"

OURS = {
    key: Entrant(
        f"mmljax {name}",
        "mmljax",
        key,
        expected,
        1e-8,
        quick=True,
        schemes=schemes,
        families=None if expected in REFERENCES else (WEIBULL,),
        cores="measured" if key == INSIDE_JIT else "all",
    )
    for key, name, expected, schemes in [
        ("mml", "MML", "mml", SCHEMES),
        ("exposure", "MML, exposure", "exposure", SCHEMES),
        (INSIDE_JIT, "MML, inside jit", "mml", SCHEMES),
        ("ml", "ML", "ml", SCHEMES),
        ("yang_xie", "Yang-Xie", "own", SCHEMES),
        ("ross", "Ross", "own", ("complete",)),
        ("sirvanci_yang", "Sirvanci-Yang", "own", ("type1",)),
        ("menon", "Menon", "own", ("complete",)),
        ("kls", "KLS", "own", ("complete",)),
        ("rank_regression", "rank regression", "own", SCHEMES),
    ]
}
USUAL_METHODS = ("mml", "exposure", INSIDE_JIT, "ml")

_PLAIN_LAWS = (WEIBULL, "lognormal", "loglogistic")
PEERS = {
    "numba": Entrant(
        "Numba loop", "peer", "numba_peer", "ml", 1e-8, "numba", quick=True, cores="all"
    ),
    "numpy": Entrant("vectorised NumPy", "peer", "numpy_peer", "ml", 1e-8, cores="one"),
    # Unguarded, its line search diverges on a few datasets and does not say so.
    "jaxopt": Entrant(
        "vmap(jaxopt.LBFGS)",
        "peer",
        "jaxopt_peer",
        "mml",
        1e-5,
        "jaxopt",
        excused=1e-3,
        schemes=("complete",),
    ),
    **{
        key: Entrant(name, "peer", f"{key}_peer", "ml", package=key, families=laws, cores="one")
        for key, name, laws in [
            ("scipy", "SciPy", (*_PLAIN_LAWS, "gamma")),
            ("surpyval", "SurPyval", (*_PLAIN_LAWS, "gamma")),
            ("reliability", "reliability", (*_PLAIN_LAWS, "gamma")),
            ("lifelines", "lifelines", _PLAIN_LAWS),
        ]
    },
}
