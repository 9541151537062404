"""The folders of an EDGES-2 lab campaign: today's layout, the older one, and the 2015 release.

Functions here take ``parts``: a file's folders and name, from the root of the disk.
"""

import re
from collections.abc import Sequence

from msgspec.structs import replace

from edges_archive.ingest._discovery.role_names import (
    SourceAndRun,
    source_and_run,
    stem,
    utc_in,
    words,
)
from edges_archive.store._journal import Role

# Receiver01_25C_2019_11_26_040_to_200MHz
_OBSERVATION = re.compile(r"receiver_?\d+_\d+_?c_\d{4}_\d+_\d+", re.IGNORECASE)
# The older layout has a folder for each temperature: Receiver01_2019_11_26_040_to_200MHz/25C
_TEMPERATURE_FOLDER = re.compile(r"\d{1,2}[_ ]?(deg_?)?c", re.IGNORECASE)
_RECEIVER = re.compile(r"receiver_?\d+(?=_\d{4}_)", re.IGNORECASE)
_LAB_FOLDERS = ("s11", "spectra", "resistance", "antennas11")
_CONTAINER = re.compile(r".*\.(7z|zip|tar|tgz|gz|xz|bz2)", re.IGNORECASE)
_STANDARDS = {"open": "open", "short": "short", "match": "match", "load": "match"}
_ANTENNA_INPUTS = {"1": "open", "2": "short", "3": "match", "4": "device"}


def campaign_role(parts: Sequence[str]) -> Role:
    """Return the layout and observation of a file in a campaign's folder, and nothing else."""
    below = parts_below(parts, _LAB_FOLDERS)
    if not below:
        for end in range(len(parts) - 1, max(len(parts) - 4, 0), -1):
            name = _campaign_name(parts[:end])
            if name and _OBSERVATION.match(name):
                return Role(layout="standard", observation=name)
        return Role()

    above = list(parts[: -len(below)])
    # Each download of the 2015 release unpacks to a folder of its own name.
    while above and (stem(above[-1]) in _LAB_FOLDERS or not words(above[-1])):
        above.pop()
    observation = _campaign_name(above)
    if observation and _CONTAINER.fullmatch(observation):
        observation = observation[: len(stem(observation))]
    if "_2015_" in parts[-1] and not _OBSERVATION.match(observation or ""):
        return Role(layout="release2015", observation=observation)
    return Role(layout="standard", observation=observation)


def is_renamed_campaign(old: str | None, new: str | None) -> bool:
    """Say whether ``old`` is only the temperature folder of the campaign called ``new``."""
    if old is None or new is None:
        return False
    return bool(_TEMPERATURE_FOLDER.fullmatch(old)) and f"_{old}_" in f"{new}_"


def parts_below(parts: Sequence[str], folders: Sequence[str]) -> Sequence[str]:
    """Return the parts below the nearest of these folders, if it is at most three levels up."""
    for depth in range(2, min(len(parts), 4) + 1):
        name = parts[-depth].lower()
        if _CONTAINER.fullmatch(name):
            name = stem(name)
        if name in folders:
            return parts[1 - depth :]
    return ()


def load_of(parts: Sequence[str], folder: str) -> SourceAndRun:
    """Return the load of a lab file, from its name or from a folder of its own under ``folder``."""
    load = source_and_run(stem(parts[-1]))
    if load.source is None and parts_below(parts, (folder,)):
        return source_and_run(parts[-2])
    return load


def metadata_role(parts: Sequence[str]) -> Role:
    """Return the role of a YAML file, which describes a folder of sweeps or a whole campaign."""
    if stem(parts[-1]) != "definition" and (role := _sweep_folder_role(parts)):
        return role
    role = campaign_role(parts)
    if role.observation is None and len(parts) > 1:
        return Role(layout="standard", observation=_campaign_name(parts[:-1]))
    return role


def lab_sweep_role(parts: Sequence[str]) -> Role | None:
    """Return the role of a sweep that is one of a set, or None if it is in no set."""
    name = stem(parts[-1])
    if found := re.search(r"input([1-4])(?!\d)", name):
        return antenna_series_role(parts, _ANTENNA_INPUTS[found[1]])
    role = _sweep_folder_role(parts)
    if role is None:
        return None
    sweep = _sweep_named(name, role.source)
    if sweep is None:
        return None
    if repeat := re.fullmatch(r"[a-z_ -]+(\d{1,3})", name):
        return replace(role, sweep=sweep, repeat_number=int(repeat[1]), layout="standard")
    if _OBSERVATION.match(role.observation or ""):
        return replace(role, sweep=sweep, layout="standard")
    # Only the 2015 release leaves its sweeps unnumbered.
    return replace(role, sweep=sweep, layout="release2015")


def antenna_series_role(parts: Sequence[str], sweep: str | None) -> Role:
    """Return the role of a file in the 2015 release's long series of antenna sweeps."""
    return Role(
        source="antenna",
        layout="release2015",
        observation=campaign_role(parts).observation,
        sweep_set=folder_of(parts) or None,
        sweep=sweep,
        time_utc=utc_in(parts[-1]),
    )


def folder_of(parts: Sequence[str]) -> str:
    """Return the name of the folder that a file is in, which is empty at the root."""
    if len(parts) < 2:
        return ""
    return parts[-2]


def _campaign_name(folders: Sequence[str]) -> str | None:
    """Name the campaign in the last of these folders, as today's layout would name it."""
    if not folders:
        return None
    name = folders[-1]
    if len(folders) < 2 or not _TEMPERATURE_FOLDER.fullmatch(name):
        return name
    parent = folders[-2]
    if receiver := _RECEIVER.match(parent):
        return f"{receiver[0]}_{name}{parent[receiver.end() :]}"
    return f"{parent}_{name}"


def _sweep_folder_role(parts: Sequence[str]) -> Role | None:
    """Return what all the files of one folder of sweeps share."""
    below = parts_below(parts, ("s11",))
    folders = parts[-2:-1]
    if below:
        folders = below[:-1]
    if not folders or _OBSERVATION.match(folders[0]) or _RECEIVER.match(folders[0]):
        return None
    load = source_and_run(folders[0])
    if load.source is None:
        return None
    role = campaign_role(parts)
    is_unnumbered = load.run_number is None or len(folders) > 1
    if below and is_unnumbered and not _OBSERVATION.match(role.observation or ""):
        role = replace(role, layout="release2015")
    return replace(role, source=load.source, sweep_set=folders[-1], run_number=load.run_number)


def _sweep_named(name: str, load: str | None) -> str | None:
    """Return the standard that a sweep's name spells, or "device" for the load itself."""
    letters = re.findall(r"[a-z]+", name)
    if not letters:
        return None
    joined = "".join(letters)
    if "input" in letters:
        if load == "switch" and letters[0] in _STANDARDS:
            return f"external_{_STANDARDS[letters[0]]}"
        return "device"
    if joined.startswith("external"):
        if standard := _STANDARDS.get(joined.removeprefix("external")):
            return f"external_{standard}"
        return "device"
    if joined in _STANDARDS:
        return _STANDARDS[joined]
    if load == "cable" and letters[0] in _STANDARDS:
        return _STANDARDS[letters[0]]
    if load != "antenna" and source_and_run(name).source == load:
        return "device"
    return None
