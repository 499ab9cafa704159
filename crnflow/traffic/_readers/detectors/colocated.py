"""Several detectors at one position, which the file does not call lanes."""

import numpy as np
import pandas as pd

from crnflow._arrays import rms
from crnflow.tables.notes import Notes
from crnflow.traffic._readers.detectors.readings import AMOUNTS


def with_one_name(rows: pd.DataFrame, place: list[str]) -> pd.DataFrame:
    """Names at one place that never report at the same time are one detector, renamed or misspelt."""
    if not rows[[*place, "label"]].drop_duplicates().duplicated(place).any():
        return rows
    distinct = rows.drop_duplicates([*place, "seconds", "label"])
    together = distinct.duplicated([*place, "seconds"]).reindex(rows.index, fill_value=False)
    groups = [rows[key] for key in place]
    usual = rows.label.groupby(groups).transform(lambda names: names.mode().iat[0])
    return rows.assign(label=rows.label.where(together.groupby(groups).transform("any"), usual))


def resolve_shared_positions(rows: pd.DataFrame, wrong_way: set[str], notes: Notes) -> pd.DataFrame:
    """Add up detectors at one position as lanes. Of whole stations, keep the one that best matches the others.

    PeMS lists some stations of the other carriageway at the same postmile. ``wrong_way`` are those whose names say so.
    """
    rows = with_one_name(rows, ["position", "lane"])
    labels = rows[["position", "lane", "label"]].drop_duplicates()
    shared = labels[labels.duplicated(["position", "lane"], keep=False) & (labels.label != "")]
    if shared.empty:
        return rows
    amounts = rows.filter(regex=AMOUNTS).sum(axis=1, min_count=1)
    lone = np.setdiff1d(labels.position, shared.position)
    dropped, added = [], []
    for position, own in shared.groupby("position"):
        names, here = own.label.unique().tolist(), rows.position == position
        if len(names) < 2:
            continue
        near = rows.position.isin(lone[np.argsort(np.abs(lone - position))[:2]])
        others = (
            amounts[near].groupby([rows.seconds, rows.position]).sum(min_count=1).groupby("seconds").mean()
        )
        records = amounts[here].groupby([rows.seconds, rows.label]).sum(min_count=1).unstack()
        misfits = {name: _misfit(records[name], others) for name in names}
        whole = (own.lane != "").any() or ("lanes" in rows and rows.lanes[here].max() > 1)
        if not whole and (
            others.isna().all() or _misfit(records.sum(axis=1), others) < min(misfits.values())
        ):
            added += names
        else:
            kept = min(names, key=lambda name: (name in wrong_way, misfits[name]))
            dropped += [(position, name) for name in names if name != kept]
    if added:
        notes.add(f"Detectors at one position are taken as its lanes: {', '.join(added[:8])}.")
    which = ", ".join(name for _, name in dropped[:8])
    notes.dropped(
        len(dropped), "station", f"at the position of another that matches the road better: {which}"
    )
    rows = rows.assign(lane=rows.lane.where(~rows.label.isin(added), rows.label))
    return rows[~pd.MultiIndex.from_frame(rows[["position", "label"]]).isin(dropped)] if dropped else rows


def _misfit(own: pd.Series, others: pd.Series) -> float:
    """A missing reading counts as none. Without others to go by, the most traffic is best."""
    if others.isna().all():
        return -float(own.sum())
    return rms((own.reindex(others.index).fillna(0) - others).to_numpy())
