"""Public data sets for the examples and the documentation. Each loader returns a new pandas frame."""

from importlib import resources as _resources

import pandas as pd

__all__ = [
    "load_channing",
    "load_genfan",
    "load_ifluid",
    "load_imotor",
    "load_mgus2",
    "load_pbc",
    "load_rotterdam",
    "load_rotterdam_recurrences",
    "load_stanford2",
    "load_valve_seat",
    "load_veteran",
]


def _load(name: str) -> pd.DataFrame:
    with _resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def load_pbc() -> pd.DataFrame:
    """Load the Mayo Clinic study of primary biliary cirrhosis.

    ``time`` is in days, and ``died`` indicates a death, which is ``status`` 2. ``trt`` is 1 for D-penicillamine,
    2 for placebo and missing outside the trial.
    From Therneau and Grambsch (2000), through R's survival 3.5-3 (LGPL ≥ 2).

    Examples
    --------
    >>> load_pbc().shape
    (418, 9)
    """
    return _load("pbc")


def load_veteran() -> pd.DataFrame:
    """Load the Veterans' Administration lung cancer trial.

    ``time`` is in days. ``trt`` is 1 for the standard treatment and 2 for the test one.
    From Kalbfleisch and Prentice (1980), through R's survival (LGPL ≥ 2).

    Examples
    --------
    >>> load_veteran().shape
    (137, 6)
    """
    return _load("veteran")


def load_stanford2() -> pd.DataFrame:
    """Load the Stanford heart transplant patients who have a mismatch score, ``t5``.

    ``time`` is in days. From Miller and Halpern (1982), through R's survival (LGPL ≥ 2).

    Examples
    --------
    >>> load_stanford2().shape
    (157, 5)
    """
    return _load("stanford2")


def load_genfan() -> pd.DataFrame:
    """Load the hours in service of generator fans, and whether each failed.

    From Nelson (1982), through R's survival (LGPL ≥ 2).

    Examples
    --------
    >>> load_genfan().shape
    (70, 2)
    """
    return _load("genfan")


def load_channing() -> pd.DataFrame:
    """Load the ages in months at which residents entered and left Channing House.

    Five rows have ``exit <= entry``; drop them with ``.query("exit > entry")``.
    From Hyde (1980), through R's boot 1.3-28 (unlimited licence).

    Examples
    --------
    >>> load_channing().shape
    (462, 4)
    """
    return _load("channing")


def load_mgus2() -> pd.DataFrame:
    """Load the patients with a monoclonal gammopathy, in whom progression competes with death.

    ``time`` is in months. ``cause`` is 1 for progression, 2 for death before it, and 0 for a censoring.
    ``entry_age`` and ``exit_age`` are in months too. From Kyle and others (2002), through R's survival (LGPL ≥ 2).

    Examples
    --------
    >>> load_mgus2().shape
    (1384, 6)
    """
    return _load("mgus2")


def load_rotterdam() -> pd.DataFrame:
    """Load the Rotterdam breast cancer cohort, in which hormonal treatment was not randomised.

    ``time`` is the days to death or censoring, ``died`` indicates a death, and ``hormon`` the treatment. The other
    columns were recorded at surgery. From Royston and Altman (2013), through R's survival (LGPL ≥ 2).

    Examples
    --------
    >>> load_rotterdam().shape
    (2982, 12)
    """
    return _load("rotterdam")


def load_rotterdam_recurrences() -> pd.DataFrame:
    """Load the first recurrences of cancer in the Rotterdam cohort, with a row for each patient who had one.

    ``id`` is the patient's row in `load_rotterdam`, and ``time`` is the days from surgery to the recurrence. From
    Royston and Altman (2013), through R's survival (LGPL ≥ 2).

    Examples
    --------
    >>> load_rotterdam_recurrences().shape
    (1518, 2)
    """
    return _load("rotterdam_recurrence")


def load_valve_seat() -> pd.DataFrame:
    """Load the valve-seat replacements in 41 diesel engines.

    ``time`` is in days. A row with ``status`` 1 is a replacement, and one with 0 ends the follow-up of the engine
    ``id``. From Nelson (1995), through R's survival (LGPL ≥ 2).

    Examples
    --------
    >>> load_valve_seat().shape
    (89, 3)
    """
    return _load("valve_seat")


def load_ifluid() -> pd.DataFrame:
    """Load the times to breakdown of an insulating fluid, at four voltages. None is censored.

    ``time`` is in minutes, and ``voltage`` in kilovolts. From Nelson (1982), through R's survival (LGPL ≥ 2).

    Examples
    --------
    >>> load_ifluid().shape
    (41, 2)
    """
    return _load("ifluid")


def load_imotor() -> pd.DataFrame:
    """Load the accelerated test of motor insulation at four temperatures, of which the lowest had no failures.

    ``time`` is in hours, ``event`` indicates a failure, and ``temp`` is in degrees Celsius.
    From Meeker and Escobar (1998), through R's survival (LGPL ≥ 2).

    Examples
    --------
    >>> load_imotor().shape
    (40, 3)
    """
    return _load("imotor")
