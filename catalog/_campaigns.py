"""Which files a lab campaign consists of, once its ``definition.yaml`` is applied.

``invalid`` lists patterns of files to leave out. ``include`` names other campaigns that supply
what this one lacks, and ``prefer`` ones whose files replace this one's. This is worked out
whenever a recipe selects files, so it does not depend on the order in which they were ingested.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase

from msgspec.structs import replace

from edges_archive.store._journal import Occurrence, Reading

_FOLDERS = {
    "vna": "S11",
    "metadata": "S11",
    "acq": "Spectra",
    "gsh5": "Spectra",
    "thermistor": "Resistance",
}


@dataclass(frozen=True)
class CampaignDefinition:
    """What one ``definition.yaml`` says about its campaign's files."""

    found: Occurrence
    invalid: list[str]
    include: list[str]
    prefer: list[str]
    entirely_invalid: bool


@dataclass(frozen=True)
class _Measurement:
    """One load's spectra, sweeps or temperatures. Campaigns lend these whole."""

    folder: str
    source: str


def campaign_files(
    occurrences: Iterable[Occurrence], files: Mapping[str, Reading]
) -> list[Occurrence]:
    """Return the files that recipes can select.

    A file that another campaign borrows is listed again, with that campaign as its observation.
    """
    occurrences = list(occurrences)
    campaigns = Campaigns(occurrences, files)
    changed = {
        name
        for name, definition in campaigns.definitions.items()
        if definition.invalid or definition.include or definition.prefer
    }
    selectable = [found for found in occurrences if found.role.observation not in changed]
    for name in sorted(changed):
        selectable += campaigns.files_of(name)
    return selectable


class Campaigns:
    """An archive's lab campaigns, by the name of their observation."""

    def __init__(self, occurrences: Iterable[Occurrence], files: Mapping[str, Reading]) -> None:
        self.definitions: dict[str, CampaignDefinition] = {}
        self._files = files
        self._own: dict[str, list[Occurrence]] = defaultdict(list)
        for found in occurrences:
            if found.role.observation:
                self._own[found.role.observation].append(found)
        for name, own in self._own.items():
            documents = [found for found in own if self._describes_campaign(found)]
            for found in sorted(documents, key=lambda found: found.path):
                definition = _definition(found, files[found.file_id])
                if definition and name not in self.definitions:
                    self.definitions[name] = definition

    def files_of(self, name: str, borrowers: tuple[str, ...] = ()) -> list[Occurrence]:
        """Return a campaign's valid files, and those that it borrows."""
        definition = self.definitions.get(name)
        if definition is None:
            return self._own[name]
        invalid = {
            found.path for pattern in definition.invalid for found in self.matching(name, pattern)
        }
        held = [found for found in self._own[name] if found.path not in invalid]
        # The first in each list has the last word.
        for reference in reversed(definition.prefer):
            held = self._borrow(name, held, reference, borrowers, only_if_lacking=False)
        for reference in definition.include:
            held = self._borrow(name, held, reference, borrowers, only_if_lacking=True)
        return held

    def matching(self, name: str, pattern: str) -> list[Occurrence]:
        """Return a campaign's own files that a pattern under ``invalid`` names."""
        wanted = _parts_of(pattern)
        return [
            found
            for found in self._own[name]
            if wanted and _matches(wanted, self._path_in_campaign(found))
        ]

    def lender(self, reference: str, borrower: str) -> str | None:
        """Return the campaign that a name or path under ``include`` or ``prefer`` means."""
        parts = _parts_of(reference)
        if not parts:
            return None
        others = [name for name in self._own if name != borrower]
        if parts[-1] in others:
            return parts[-1]
        # In the older layout the temperature is a folder of its own, which a name may leave out.
        for count in (2, 1):
            words = sorted("_".join(parts[-count:]).lower().split("_"))
            for name in others:
                if sorted(name.lower().split("_")) == words:
                    return name
        temperatures = [word for word in borrower.lower().split("_") if word.endswith("c")]
        words = sorted([*parts[-1].lower().split("_"), *temperatures])
        return next((name for name in others if sorted(name.lower().split("_")) == words), None)

    def is_entirely_invalid(self, name: str) -> bool:
        """Say whether the lab marked a whole campaign as not to be used."""
        return name in self.definitions and self.definitions[name].entirely_invalid

    def _borrow(
        self,
        name: str,
        held: list[Occurrence],
        reference: str,
        borrowers: tuple[str, ...],
        *,
        only_if_lacking: bool,
    ) -> list[Occurrence]:
        lender = self.lender(reference, name)
        if lender is None or lender in borrowers or self.is_entirely_invalid(lender):
            return held
        offered = self.files_of(lender, (*borrowers, name))
        ours = self._by_measurement(held)
        for measurement, theirs in self._by_measurement(offered).items():
            if not self._sweeps_in(theirs):
                continue
            is_lacking = bool(self._sweeps_in(theirs) - self._sweeps_in(ours[measurement]))
            if only_if_lacking and not is_lacking:
                continue
            held = [found for found in held if found not in ours[measurement]]
            held += [replace(one, role=replace(one.role, observation=name)) for one in theirs]
            if measurement.folder == "S11" and not any(map(self._is_lent_definition, theirs)):
                held += self._definitions_for(offered, name, measurement.source)
        return held

    def _definitions_for(
        self, offered: list[Occurrence], name: str, source: str
    ) -> list[Occurrence]:
        """Lent sweeps bring their own campaign's definition, which has their kit's resistance."""
        return [
            replace(found, role=replace(found.role, observation=name, source=source))
            for found in offered
            if self._describes_campaign(found)
        ]

    def _by_measurement(self, held: list[Occurrence]) -> dict[_Measurement, list[Occurrence]]:
        grouped = defaultdict(list)
        for found in held:
            folder = _FOLDERS.get(self._kind(found))
            if folder and found.role.source:
                grouped[_Measurement(folder, found.role.source)].append(found)
        return grouped

    def _sweeps_in(self, measurement: list[Occurrence]) -> set[str | None]:
        """Return the standards that were swept. Spectra and temperatures count as one, None."""
        return {found.role.sweep for found in measurement if self._kind(found) != "metadata"}

    def _path_in_campaign(self, found: Occurrence) -> list[str]:
        parts = found.path.split("/")
        folder = _FOLDERS.get(self._kind(found))
        if folder is None or self._describes_campaign(found):
            return parts[-1:]
        for start in range(len(parts) - 2, -1, -1):
            if parts[start].lower() == folder.lower():
                return parts[start:]
        # It was ingested from further down, so its path starts below that folder.
        return [part for part in (folder, found.role.sweep_set, parts[-1]) if part]

    def _describes_campaign(self, found: Occurrence) -> bool:
        return self._kind(found) == "metadata" and found.role.source is None

    def _is_lent_definition(self, found: Occurrence) -> bool:
        return self._kind(found) == "metadata" and found.role.sweep_set is None

    def _kind(self, found: Occurrence) -> str:
        return self._files[found.file_id].kind


def _definition(found: Occurrence, reading: Reading) -> CampaignDefinition | None:
    def listed(key: str) -> list[str]:
        value = reading.metadata.get(key) or []
        if not isinstance(value, list):
            value = [value]
        return [str(item) for item in value]

    if not any(map(listed, ("invalid", "include", "prefer", "entirely_invalid"))):
        return None
    return CampaignDefinition(
        found=found,
        invalid=listed("invalid"),
        include=listed("include"),
        prefer=listed("prefer"),
        entirely_invalid=bool(listed("entirely_invalid")),
    )


def _parts_of(path: str) -> list[str]:
    return [part for part in path.replace("\\", "/").split("/") if part not in ("", ".")]


def _matches(pattern: list[str], parts: list[str]) -> bool:
    """Match a path part by part. A folder's name matches all below it, and ``**`` any folders."""
    # Each number is how many of the path's parts the pattern so far may have used.
    used = {0}
    for wanted in pattern:
        if wanted == "**" and used:
            used = set(range(min(used), len(parts) + 1))
        else:
            used = {n + 1 for n in used if n < len(parts) and fnmatchcase(parts[n], wanted)}
    return bool(used)
