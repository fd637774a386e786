# The mutants that `make mutate` expects to survive, by group, under the reason why no test can or should kill them.
rules:
  Both sides of the zip have a fixed length:
    - "lots.counts.Count.by_lot: for example, weight in zip(examples, part, strict=False):"
  A whole number is above a fraction exactly when it is above the fraction rounded down:
    - "lots.counts.count_up: return path in parts or weight.bytes > whole.bytes / FINENESS or weight.objects > whole.objects // FINENESS + 1"
    - "lots.counts.count_up: return path in parts or weight.bytes > whole.bytes // FINENESS or weight.objects > whole.objects / FINENESS + 1"
  The lots are ranked anew before the value is used:
    - "lots.plan.Planner.__init__: self._is_ranked_by_bytes = None"
    - "lots.plan.Planner.__init__: self._is_ranked_by_bytes = True"
    - "lots.plan.Planner.__init__: self._queue: list[tuple[int, str]] = None  # lots by their rank; empty when they must be ranked anew"
    - "lots.plan.Planner.batches: self._queue = None"
    - "lots.plan.Planner.go_by: self._queue = None"
    - "lots.plan.Planner.hand_on: self._queue = None"
    - "lots.plan.Planner.put_back: self._queue = None"
  The value is read only for being empty:
    - 'lots.overages.Overages.__init__: self._with_old_figures: Overages | None = ""'
    - 'lots.overages.Overages.go_by: self._with_old_figures = ""'
  It only ranks the lots anew more often:
    - "lots.plan.Planner._fill_batch: self._is_ranked_by_bytes = None"
  Every lot of such a step has the same rank, whichever it is:
    - "lots.plan.Planner._excess: return 2"
  It takes a slower way to the same answer:
    - "lots.counts.Count._nearest: way = self._prefixes.above(path) if (self._prefixes.folders) or True else upwards(path)"
  It changes only the words of a message:
    - 'lots.protection.Protection._place_of_entry: stranger = f"the lot {other} claims {printable(spell(path)[:201])} inside it"'
    - 'lots.protection.Protection.why_kept: return f"{printable(path[:201])} is in it, and {kept}"'
keeper:
  It changes only the words of a message:
    - 'keeper.runs.audit.unexplained: return f"{printable(file.path[:201])} from {file.lot} as {file.stage}, although {cause}"'
  It makes a query that finds nothing:
    - "keeper.runs.elsewhere.certain: by_volume = usage.counts_by_lot(tx.session, ids, tx.lots_digest) if (ids) or True else {}"
    - "keeper.runs.turns._is_anothers: holder = tx.session.get(RunRow, tx.policy.turn_run) if (tx.policy.turn_run) or True else None"
    - "keeper.runs.audit._Audit.__init__: self._entries_gone = runs.taken_entries(tx.session, tx.run, followed) if (followed) or True else set()"
  It takes a slower way to the same answer:
    - "keeper.runs.elsewhere.certain: by_volume = usage.counts_by_lot(tx.session, ids, tx.lots_digest) if (ids) and False else {}"
  SQLite stores the empty text, which is no run's number either. PostgreSQL refuses it:
    - 'keeper.runs.elsewhere.await_counts: tx.policy.turn_run = ""'
    - 'keeper.runs.turns.end_turn: tx.policy.turn_run = ""'
  Blobs that follow their entries come in batches of their own:
    - "keeper.runs.batches._not_owed: break"
volume:
  It sets only the order in which a batch's files go, or how much is checked at once:
    - "volume.purging.file_removal._in_portions: return [positions for _, positions in sorted(numbered(), key=lambda portion: portion[1])]"
    - "volume.scanning.recount.recount: for folders in _in_portions(_noted_folders(spool), _NOTES_AT_ONCE / run.order.task.shards):"
  It adds or moves work that does not change which files go:
    - "volume.purging.delete.Deleter.__init__: self.has_handed_on = True  # see Confirm"
    - "volume.purging.delete.Deleter._delete_confirmed: self.has_handed_on = True"
    - "volume.purging.delete._length_of_names: return length + sum(len(companion.path) for companion in file.companions) if (file.facts) or True else length"
    - "volume.purging.file_removal._remove: for position in range(len(names)) if (dry_run or len(names) > 1) or True else ():"
    - "volume.purging.file_removal._remove: for position in range(len(names)) if dry_run or len(names) >= 1 else ():"
    - "volume.purging.pruning.Pruner.prune_if_many: if len(self._thinned) >= _MOST_THINNED:"
    - "volume.purging.purge.Purge.__init__: self._unused_recount = None"
    - "volume.purging.purge.Purge._take_by: if need.inodes or not self._task.dry_run:"
    - "volume.scanning.recount._Scales.weigh: if folder in self._with_claims or max(sizes, default=0) >= self._heavy:"
    - "volume.scanning.recount._Scales.weigh: if folder in self._with_claims or max(sizes, default=1) > self._heavy:"
    - "volume.scanning.recount.split_off_linked: if max(map(itemgetter(LINKS), rows), default=2) == 1 and HALF not in map(itemgetter(ODDITY), rows):"
  The value is never read, or only for being empty:
    - "volume.purging.purge.Purge.__init__: self._lots_with_large_entries: list[str] = None  # for whose sake it stops above the low mark"
    - "volume.scanning.recount.FolderNotes.add: changed = 1 if self._run.may_have_changed(own) else own.st_ctime_ns"
    - "volume.scanning.recount.FolderNotes.add_apart: self._add(_Note(order, _APART, counts_for, file.inode, 1, file.path, (file.size, 1, file.size, 1)))"
    - "volume.scanning.recount.FolderNotes.add_linked: self._add(_Note(in_tree_order(file.folder), _LINKED, file.folder, file.inode, 1, file.name, weight, entry))"
    - "volume.scanning.candidates.Candidates.__init__: self._counts_files = run.fill(1).counts_files"
    - "volume.purging.delete.Deleter.__init__: self._unlinked: set[str] = None  # in this batch"
    - "volume.purging.purge.Purge._count_inodes_anew: planner.need_at_most(self._run.fill(1).need(draining=Pressure(inodes=True)).inodes)"
    - "volume.scanning.recount._Scales.__init__: self._heavy = run.fill(1).capacity // FINENESS"
    - "volume.scanning.recount._Recounter._list_anew: for listing in Walker(run.cache, lambda *_: 0, enters_subfolders=False).walk(*folders):"
    - 'volume.purging.purge.Purge._count_and_ask: self._unused_recount = ""'
    - 'volume.purging.purge.Purge._get_goal: self._unused_recount = ""'
  Both sides of the zip come from one list:
    - "volume.purging.delete.Deleter._remove_all: results.update(zip(positions, map(self._note_removal, removals, removed), strict=False))"
    - "volume.purging.file_removal.remove_files: results = dict(zip(chain(*portions), chain(*run.cache.pool.map(remove_portion, portions)), strict=False))"
    - "volume.purging.file_removal.remove_in_shards: results = dict(zip(order, chain(*(part.results for part in parts)), strict=False))"
    - "volume.scanning.recount._Recounter.recheck: changed = [noted for noted, found in zip(folders, unchanged, strict=False) if found is None]"
    - "volume.scanning.recount._Recounter.recheck: for (first, _, _), found in zip(folders, unchanged, strict=False):"
    - "volume.scanning.recount._Recounter.recheck: for note, is_still_linked in zip(linked, pool.map(self._is_still_linked, linked), strict=False):"
    - "volume.purging.delete.Deleter.delete: waiting[:0] = [pick for pick, result in zip(batch, results, strict=False) if result is DeleteResult.TOO_LATE]"
    - "volume.purging.delete.Deleter.delete: for pick, result in zip(batch, results, strict=False)"
  A whole number is above a fraction exactly when it is above the fraction rounded down:
    - "volume.scanning.orphans.why_orphans_stay: if totals.halves > (min(max(totals.pairs / 5, 2), _MOST_ORPHANS) if totals.pairs else 0):"
    - "volume.scanning.recount._Scales.__init__: self._heavy = run.fill(0).capacity / FINENESS"
  It differs only if a clock reads exactly that, to the nanosecond:
    - "volume.purging.delete.Deleter._take_entry: if time.monotonic() >= self._deadline:"
    - "volume.purging.file_removal._remove: if time.monotonic() >= deadline:"
    - "volume.scanning.recount._Recounter._list_anew: self._new_bytes += sum(row[SIZE] for row in rows if row[CHANGED] >= began)"
    - "volume.scanning.recount._Recounter._list_anew: scales.weigh(folder, [row for row in rows if row[CHANGED] < began])"
  It adds or leaves out a sorting under the same lots, which changes no pile's order:
    - 'volume.purging.purge.Purge.__init__: self._outdated: list[File] | None = ""  # what the last plan left to the next; None before the first'
    - "volume.purging.purge.Purge._get_goal: self._outdated = None"
  Three plans that free nothing are allowed, and two would do as well:
    - "volume.purging.purge.Purge._purge: fruitless = 1"
  It changes only the words of a message:
    - "volume.purging.file_removal._remove: return RemovalResult(DeleteResult.STAYS, unlinked, position, error.errno or 1)"
    - "volume.purging.books.Books.put_back_blob: self.freed += file.size"
    - 'volume.purging.books.Books.what_holds: causes = [f"{round_size(size)} {what}" for what, size in parts.most_common() if size > 1]'
  The file is gone either way, and it differs only for a blob that the walk saw under two names:
    - "volume.purging.delete.Deleter._take_entry: return DeleteResult.STAYS if (file.other_names) and False else DeleteResult.VANISHED"
  It changes an estimate of inodes, which a purge replaces with the filesystem's count after each batch:
    - "volume.scanning.candidates.Candidates.offer_by_name: alone = file if file.links == 1 else file._replace(size=0, objects=0, inodes=1)"
  It loosens a bound, which can only spare a file:
    - "volume.scanning.recount.FolderNotes.add_apart: self._add(_Note(order, _APART, counts_for, file.inode, 0, file.path, (file.size, 1, file.size, 2)))"
  Only a copy Job comes to that line. test_old_copies.py kills it, but would slow this group down:
    - "volume.purging.delete.Deleter._confirm: verdict = None"
    - "volume.purging.delete.Deleter._take_entry: self._run.layout.check(self._run.cache.open_as_it_is_now(file.folder), file, by_name=False)"
  It loops until its memory runs out, and mutmut counts that neither as killed nor as timed out:
    - "volume.scanning.candidates.Candidates.resume: lot = None"
entries:
  The value is never read, or only for being empty or different:
    - 'volume.purging.entry_removal.EntryRemover.__init__: self._checked_before: _Checked | None = ""'
    - 'volume.purging.entry_removal.EntryRemover.__init__: self._checked_too_late: _Checked | None = ""'
    - "volume.purging.entry_removal.EntryRemover.__init__: self._numbers = itertools.count(2)"
    - "volume.purging.entry_removal.EntryRemover._check_folder: for listing in survey.listings(run.cache, lambda *_: 0):"
    - 'volume.purging.entry_removal.EntryRemover.begin_batch: self._checked_too_late = ""'
    - "volume.scanning.store_parts.StoreParts.__init__: self.doubt = None  # why nothing of the store may go"
    - "volume.scanning.store_parts.StoreParts._add_file_as_entry: entry = file._replace(used=written, written=written, links=2, facts=facts[:])"
    - "volume.purging.entry_removal.EntryRemover.__init__: self._stores_seen: set[str] = None  # in this batch"
  Both sides of the zip come from one list:
    - "volume.purging.entry_removal.EntryRemover._check_folder: partial(_check_is_free, folder), list(zip(listing.names, listing.stats, strict=False))"
    - "volume.purging.new_entries.NewEntries._look_at: for folder, is_one in zip(folders, cache.pool.map(has_become_one, folders), strict=False):"
  Only the tests that run as another user can tell, and their process would not have the mutant:
    - "volume.purging.entry_removal.EntryRemover._check_folder: if not (self._dry_run and folder.is_own() or folder.is_writable()):  # or it would be hidden, and not freed"
    - "volume.purging.entry_removal.EntryRemover._check_folder: if not (self._dry_run or folder.is_own() and folder.is_writable()):  # or it would be hidden, and not freed"
  It differs only if a clock reads exactly that:
    - "volume.purging.entry_removal.EntryRemover._is_overdue: return run.tree[lot].deletion + run.policy.purge.grace < run.protection.at"
    - "volume.purging.entry_removal.EntryRemover.hide: if time.monotonic() >= deadline:"
    - "volume.purging.entry_removal.EntryRemover.remove_blob: if time.monotonic() >= deadline:"
  It adds or moves work that does not change which files go:
    - "volume.purging.tree_removal._unlink_files_in: subfolders = [join(path, name) for name in piece.subfolders]"
    - "volume.purging.new_entries.NewEntries.among: if len(self._is_within_one) >= _MOST_REMEMBERED:"
    - "volume.purging.new_entries.NewEntries._has_become_one: storage.look_again(path, below=True)"
    - "volume.purging.entry_removal.EntryRemover._unlink_markers: for first in markers[:2]:"
    - "volume.scanning.store_parts.StoreParts.noting_links: linked = (listing.folder.identity(found) for found in listing.stats if found.st_nlink >= 1)"
    - "volume.scanning.store_parts.StoreParts.take: if kind.has_linked_blobs and file.links >= 1:"
    - "volume.scanning.store_parts.StoreParts.take: if kind.has_linked_blobs or file.links > 1:"
  It matters only in a bucket. tests/unit/test_buckets.py kills it, but needs a server:
    - "volume.purging.entry_removal.EntryRemover._check_folder: run.cache.look_again(entry.folder, below=False)"
    - "volume.purging.entry_removal.EntryRemover._unlink_markers: cache = None"
    - "volume.purging.entry_removal.EntryRemover._unlink_markers: markers = None"
    - "volume.purging.entry_removal.EntryRemover._unlink_markers: top = None"
    - "volume.purging.entry_removal.EntryRemover._unlink_markers: top.unlink_all(markers[2:])"
    - "volume.purging.entry_removal.EntryRemover.hide: if cache.is_bucket or is_entry_folder(entry.path):"
    - "volume.purging.entry_removal.EntryRemover.remove_blob: if blob.entry.store in self._stores_seen:"
    - "volume.purging.entry_removal.EntryRemover.remove_blob: run.cache.look_again(blob.entry.store, below=False)"
  The files of a folder that cannot be opened stay either way:
    - "volume.purging.new_entries.NewEntries._has_become_one: return True  # deleting will fail too, and say why"
  Files with the same holders have the same holds, but for a frozen pin, where it changes only the bytes shown as held:
    - "volume.scanning.shares.Shares.add: share.holds = holds"
  It changes an estimate of inodes, which a purge replaces with the filesystem's count after each batch:
    - "volume.scanning.store_parts.StoreParts._mark_blobs: facts = EntryFacts(kind.name, self.found.top, size=file.size, objects=1, inodes=2)"
  It changes only the words of a message:
    - 'volume.scanning.store_parts.StoreParts._count_for: entry.stays = Cause(objection.kind, f"it needs {printable(path[:201])}, and {objection.detail}")'
folders:
  It opens folders again that have not moved, which only takes longer:
    - "volume.storage.posix.PosixStorage._has_moved: above = None"
    - 'volume.storage.posix.PosixStorage._has_moved: if way and way[0].path.count("/") >= 1:  # its first folders are closed, so there is no telling'
    - "volume.storage.posix.PosixStorage._has_moved: return True"
  Only an emptied btrfs subvolume reaches it. That stays either way, and is only counted as one inode freed:
    - "volume.storage.posix.PosixStorage.remove_if_empty: return True"
spares:
  It takes a slower way to the same answer:
    - "volume.purging.purge.Purge._keep_unarchived: here = self.books.count.by_lot(run.protection) if (lots) or True else {}"
  It changes only the order in which the files of a lot that is not active go:
    - "volume.purging.purge.Purge._lots_with_spares: active = (lot for lot in lots if lot.is_active(run.protection.at) or not run.is_archive_of(lot.name))"
copies:
  It makes a query that finds nothing:
    - "keeper.runs.needed_copies._not_spare: return [picked[path] for path in picked.keys() - spares.spare_among(tx, alone)] if (picked) or True else []"
  The numbers of a run's batches only have to rise:
    - "volume.copying.old_copies.OldCopies.__init__: self._batch = 1"
