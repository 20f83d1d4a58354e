"""Take whatever is new or revised in the sources' files into a store."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scalefuse.arrays import Ints
from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError
from scalefuse.fusion.ingest import pipeline
from scalefuse.fusion.ingest.compacting import compacted
from scalefuse.fusion.ingest.digests import differing_days, joined
from scalefuse.fusion.ingest.gaps import kept_without, no_covariate
from scalefuse.fusion.ingest.losses import Contents, Replacement
from scalefuse.fusion.ingest.older_rows import fuller_cells
from scalefuse.fusion.ingest.renewing import Renewal
from scalefuse.fusion.ingest.screening import known_places
from scalefuse.fusion.ingest.source_files import FileList, SourcePiece
from scalefuse.fusion.ingest.splicing import Splice, blocks_of, days_from
from scalefuse.fusion.ingest.table_columns import require_columns
from scalefuse.fusion.ingest.units import check_units
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.rows.covariates import Features
from scalefuse.geometry.units import NANOSECONDS_PER_DAY, floor_times
from scalefuse.phrases import counted
from scalefuse.progress import log
from scalefuse.store.archive import Archive, Segment
from scalefuse.store.blocks import Listing
from scalefuse.store.description import Description
from scalefuse.store.observations import ObservationStore, writing

_KEEPING = "%s: keeping %s that rewritten files no longer hold. --reread would let them go."
_AFTER_REREADING = (
    "Restore the files, or reread fewer days. To let them go, give --drop-days to `scalefuse run` "
    "or `ingest`."
)


@dataclass
class Update:
    """Planned from the files' names and stamps alone, so that it can choose its runner."""

    setup: Setup
    store: ObservationStore
    origin: dict[str, Any]
    """The store's, if its rows change."""
    unchanged_origin: dict[str, Any]
    features: Features
    archive: Archive
    files: list[FileList]
    pieces: list[SourcePiece]

    @classmethod
    def plan(
        cls,
        setup: Setup,
        store: ObservationStore,
        origin: dict[str, Any],
        unchanged_origin: dict[str, Any],
    ) -> "Update":
        if not store.description.temporal:
            raise InputError("the observations have no times to append to. Leave out --append.")
        features, archive = Features.of(setup, store.description), store.archive()
        archive = archive or Archive()
        sources = range(len(setup.sources))
        files = [
            FileList(store.location.parent, archive.stamps(n), known_places(store, archive, n))
            for n in sources
        ]
        pieces = [piece for n in sources for piece in files[n].plan(setup, n, features)]
        return cls(setup, store, origin, unchanged_origin, features, archive, files, pieces)

    @property
    def is_idle(self) -> bool:
        """Whether the job and every file are as they were."""
        return not self.pieces and self.unchanged_origin == self.store.origin

    def carry_out(
        self, runner: Runner, *, reread: int | None = None, drop_days: bool = False
    ) -> ObservationStore:
        """In the last `reread` days, rows that no file holds go too; but only if `drop_days`."""
        store, before = self.store, self.archive
        since = None if reread is None else self._start_of_last_days(reread)
        with writing(store.location):
            attempt = self.origin | {"after": (store.identity, store.origin), "since": since}
            staging = pipeline.staging_folder(store.location, attempt, self.pieces)
            batch = pipeline.Batch(store.location, staging, self.setup, self.features, runner)
            read = self._read(batch)
            archive, withdrawn = self._renewed(batch, read, since)
            sources = range(len(self.files))
            differing = [_differing(before.of_source(n), archive.of_source(n)) for n in sources]
            # Days that were only read again may have other line numbers.
            sampled = [
                joined([differing[n], *(s.days[:, 0] for s in read if s.source == n)])
                for n in sources
            ]
            archive = batch.screening.judge(archive, sampled, store)

            old = blocks_of(store, runner)
            overturned = batch.screening.overturned_days(before, archive)
            days = joined([*differing, overturned, self._waiting()])
            days = days if since is None else joined([days, days_from(old, since)])
            fragments = batch.stage(archive, days, adds_up=store.description.adds_up)
            new, dropped = batch.write_blocks(fragments, store.description.node_spacing)
            redone = set(days.tolist())
            dropped.update({key: n for key, n in before.dropped.items() if key[2] not in redone})
            archive = replace(archive, dropped=Counter(dict(sorted(dropped.items()))))

            withdrawn = joined([withdrawn, *(fragment.left_out for fragment in fragments)])
            spared = joined(
                fuller_cells(store.location, old, archive.of_source(n), since, runner)
                for n in sources
                if not before.of_source(n)
            )
            splice = Splice(
                store.location,
                batch.name,
                new,
                days,
                withdrawn,
                since,
                spared,
                store.description.has_moments,
            )
            blocks, changed = splice.carry_out(old, runner)
            if since is not None and not drop_days:
                names = list(self.setup.sources)
                stored = Contents(store.location, names, self.unchanged_origin, old, before)
                coming = replace(stored, blocks=blocks, archive=archive)
                replacement = Replacement(store, stored, coming, self.setup)
                replacement.refuse_losses(changed, runner, _AFTER_REREADING)
            revisions = self._revisions(changed, since)
            archive = compacted(archive, store.location, batch.name, runner)
            return self._finish(batch, archive, Listing.of(blocks), changed, revisions)

    def _revisions(self, changed: Ints, since: int | None) -> list[dict[str, str]]:
        """The layers of days that are reread are predicted again too, but only once."""
        earlier, days = self.store.revisions(), changed[:1].tolist()
        if since is not None:
            day = since // NANOSECONDS_PER_DAY
            if days or any(
                np.datetime64(r["changed"]) > np.datetime64(day, "D") for r in earlier[-1:]
            ):
                days.append(day)
        return self.store.revisions_with(min(days), self.origin) if days else earlier

    def _start_of_last_days(self, days: int) -> int:
        """The first instant of the store's last days, or of the time step that holds it."""
        first, last = (self.store.summary.period // NANOSECONDS_PER_DAY).tolist()
        day = np.array([max(first, last - days + 1)], "datetime64[D]")
        return int(floor_times(day, self.setup.domain.time_step).astype(np.int64)[0])

    def _read(self, batch: pipeline.Batch) -> list[Segment]:
        segments = batch.read(self.pieces)
        check_units(self.setup, segments, self.store.description)
        if not self.features.moments:
            require_columns(self.setup, self.features, segments)
        filled = [segment for segment in segments if segment.rows]
        if not all(segment.temporal for segment in filled):
            raise InputError("some new files have no times. Give them times, or remove them.")
        if self.store.description.node_spacing is None and any(s.shape == "pixel" for s in filled):
            raise InputError("the store has no pixels, but the new data do. Leave out --append.")
        return segments

    def _renewed(
        self, batch: pipeline.Batch, read: list[Segment], since: int | None
    ) -> tuple[Archive, Ints]:
        """Also returns the cells whose readings were taken back or revised."""
        segments, withdrawn = [], []
        for source, files in enumerate(self.files):
            old, new = self.archive.of_source(source), [s for s in read if s.source == source]
            renewal = Renewal(batch.store, batch.name, old, new, set(files.present), since)
            own, cells, outliving = renewal.carry_out(batch.runner)
            if outliving:
                name, some = list(self.setup.sources)[source], counted(outliving, "reading")
                log.info(_KEEPING, name, some)
            segments += own
            withdrawn.append(cells)
        return replace(self.archive, segments=segments), joined(withdrawn)

    def _waiting(self) -> Ints:
        """The days with readings that lacked a dated covariate, which may have come since."""
        if self.origin["covariates"] == self.store.origin.get("covariates"):
            return joined([])
        dated = [term for term in self.features.terms if not self.features.is_static(term)]
        reasons = {*map(no_covariate, dated), *map(kept_without, dated)}
        days = [day for _, reason, day in self.archive.dropped if reason in reasons]
        return np.array(days, np.int64)

    def _finish(
        self,
        batch: pipeline.Batch,
        archive: Archive,
        listing: Listing,
        changed: Ints,
        revisions: list[dict[str, str]],
    ) -> ObservationStore:
        store = self.store
        if listing.summary is None:
            raise InputError("no observation would be left. Restore the source files.")
        findings = batch.screening.findings(archive)
        for finding in findings:
            if finding not in store.findings:
                log.warning(finding)
        origin = self.origin if len(changed) else self.unchanged_origin
        is_same = origin == store.origin and revisions == store.revisions()
        if is_same and not (len(changed) or self.pieces):
            log.info("%s is up to date.", store.location.name)
            return store
        attributes: dict[str, Any] = {
            "origin": origin,
            "findings": findings,
            "revisions": revisions,
            "archive": archive.write(store.location, batch.name),
        }
        description = self._described(archive, listing)
        _report_dropped(store.description, description)
        if not len(changed):
            log.info("No observation is new or revised.")
            return store.amended(**attributes, description=description.to_json())
        for name, account in description.sources.items():
            gain = account.observations - store.description.sources[name].observations
            change = "Gone from" if gain < 0 else "New in"
            log.info("%s %s: %s", change, name, counted(abs(gain), "observation"))
        log.info("The observations have changed from %s on.", np.datetime64(int(changed[0]), "D"))
        return ObservationStore.finish(
            store.location,
            listing,
            description,
            **attributes,
            # A model that was loaded before this update can still predict.
            former_blocks=sorted({*store.names} - {*listing.entries["name"]}),
        )

    def _described(self, archive: Archive, listing: Listing) -> Description:
        """Rows that are older than the archive have no readings in it."""
        earlier, accounts = self.store.description, {}
        for number, (name, new) in enumerate(
            pipeline.source_accounts(self.setup, archive, listing).items()
        ):
            old = earlier.sources[name]
            accounts[name] = replace(
                new,
                values=max(new.values, new.observations),
                last_time=listing.last_time(number),
                units=new.units or old.units,
                shape=new.shape or old.shape,
            )
        sizes = [earlier.largest_footprint, *(segment.pixel_size for segment in archive.segments)]
        return replace(earlier, sources=accounts, largest_footprint=max(sizes))


def _report_dropped(before: Description, after: Description) -> None:
    for name, account in after.sources.items():
        if more := Counter(account.dropped) - Counter(before.sources[name].dropped):
            each = (f"{count:,} ({reason})" for reason, count in more.items())
            log.info("%s: newly dropped %s", name, ", ".join(each))


def _differing(before: list[Segment], after: list[Segment]) -> Ints:
    return differing_days([s.days for s in before], [s.days for s in after])
