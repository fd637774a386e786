# The keys and types of each answer, as released. A later release may add keys, and must keep these.
# $NAME stands for one of the parts.
parts:
  tally: '{bytes: int, objects: int, bytesBeingWritten: int, objectsBeingWritten: int}'
  pin_object: '{path: str, type: str, cachePath: str, state: str, files: int, size: int, message: str}'
  pin_objects: '{pin: str, total: $pin_object, objects: [$pin_object], next: null}'
  copy: >-
    {volume: str, size: int, bytes: int, checksum: null, modificationTime: str, peer: null, url: null, up: bool,
    away: bool, asOf: str}
  peer_copy: >-
    {volume: str, size: int, bytes: int, checksum: null, modificationTime: str, peer: str, url: str, up: bool,
    away: bool, asOf: str}
  usage: '{self: $tally, children: $tally}'
  lifetime: '{creationTime: str, expirationTime: str, deletionTime: str}'
  child: >-
    {name: str, owner: str, phase: str, parents: [str], paths: [{path: str, recursive: bool, exclude: bool}],
    quota: {dedicated: int, opportunistic: int, objects: null}, lifetime: $lifetime, usage: $usage}
  root: >-
    name: str, owner: str, phase: str, parents: [], paths: [], quota: {dedicated: int, opportunistic: null, objects:
    null}
  lots: >-
    [{$root, lifetime: null, usage: $usage}, {$root, lifetime: $lifetime, usage: $usage}, $child]
  freed: 'freedBytes: int, freedObjects: int'
  sums: '$freed, shortfallBytes: int, shortfallInodes: int'
  request: >-
    run: int, kind: str, volume: str, trigger: str, requestedBy: str, dryRun: bool, state: str, activity: str
  run: '$request, startTime: str, endTime: str, $sums'
  remarks: 'summary: str, holding: str, reason: str, message: str, freedEntries: int, entries: []'
  purge: '{$run, lots: {a: {$freed, stages: {OverOpportunistic: {$freed}}}}, $remarks}'
  eviction: '{$run, lots: {a: {$freed, stages: {Evicted: {$freed}}}}, $remarks}'
  validation: >-
    {$run, lots: {}, $remarks, counts: {unknown: int}, findings: [{path: str, kind: str, detail: str}]}
  hold: 'id: str, holder: str, user: str, path: str, lot: str, state: str, expirationTime: str'
  transfer: 'path: str, state: str, bytesDone: int, message: str'
  levels: 'usedBytes: int, capacityBytes: int, highBytes: int, lowBytes: int'
  fill: '{$levels, usedInodes: int, inodes: int, pressure: bool}'
  volumes: >-
    [{name: str, lastScanTime: str, fill: $fill, history: [{time: str, $levels, driftBytes: null}], entries: [],
    capabilities: {filesystem: str, reads: str, birthTimes: bool, openFiles: str, locks: str, attributes: str, holes:
    bool, description: str, warning: str}}]
  deletion: >-
    {time: str, volume: str, lot: str, stage: str, rule: str, bytes: int, run: int, requestedBy: str, certain:
    bool, entry: null, entryKind: null}
  local: 'deletionsBelow: [], volumes: [], asOf: null, unknownBecause: null'
  deleted: '{path: str, lot: str, stage: str, bytes: int, time: str, certain: bool, objects: int, entryKind: null}'
  planned: '{path: str, volume: str, lot: str, stage: str, bytes: int, objects: int, entryKind: null}'
routes:
  GET /volumes before a scan: >-
    {volumes: [{name: str, lastScanTime: null, fill: null, history: [], entries: [], capabilities: null}], unmatched: []}
  GET /runs: '{runs: [$purge, {$run, lots: {}, $remarks}]}'
  GET /runs/{run}/files: >-
    {files: [$deleted], next: null}
  GET /runs/{run}: $purge
  GET /runs/{run}/plan: '{plannedFiles: [$planned], pruned: bool, next: null}'
  POST /runs: '{runs: [int]}'
  GET /runs/{run} of a queued validation: '{$request, startTime: null, endTime: null, $sums, lots: {}, $remarks}'
  GET /runs/{run} of a validation: $validation
  POST /locks: '{$hold, transfer: {$transfer}}'
  POST /locks without a fetch: '{$hold, transfer: null}'
  GET /lots: '{lots: $lots}'
  GET /pins: '{pins: [{$hold}]}'
  GET /pins/{pin}/objects: $pin_objects
  GET /locks: '{locks: [{$hold}]}'
  GET /transfers: '{transfers: [{$transfer, holder: str, volume: str}]}'
  GET /copies: '{lots: [], tasks: [], queued: int}'
  GET /lots/{lot}: $child
  GET /lots/{lot}/capacity: >-
    {lot: str, available: {dedicated: int, opportunistic: int, objects: null}, peak: {dedicated: int, opportunistic:
    int, objects: int}}
  GET /lots/{lot}/history: '{lot: str, samples: [{time: str, volume: str, bytes: int, objects: int}]}'
  GET /owner: '{path: str, lot: str, owner: str, owners: [str]}'
  GET /room: '{path: str, lot: str, bytes: int, objects: null}'
  GET /why: >-
    {path: str, lot: str, present: bool, deletions: [], protections: [{kind: str, detail: str}], risk: str, entry: null,
    deletionsBelow: [], volumes: [str], asOf: str, unknownBecause: null}
  GET /locate: '{path: str, copies: [$copy]}'
  GET /why of a deleted file: >-
    {path: str, lot: str, present: bool, deletions: [$deletion], protections: [], risk: str, entry: null,
    deletionsBelow: [], volumes: [], asOf: str, unknownBecause: null}
  GET /du: >-
    {path: str, bytes: int, objects: int, volumes: {cache-0: {bytes: int, objects: int}}, folders: {/a/d: {bytes:
    int, objects: int}}}
  GET /past: '{lots: [str]}'
  GET /volumes: '{volumes: $volumes, unmatched: []}'
  POST /volumes/{volume}/reports: '{duplicate: bool}'
  GET /locks/{lock}: '{$hold, transfer: {$transfer}}'
  PUT /locks/{lock}: '{$hold, transfer: {$transfer}}'
  DELETE /locks/{lock}: '{}'
copies:
  short: >-
    {lots: [{lot: str, replicated: bool, reason: str, message: str, shortFiles: {Copying: int}, examples: [{path: str,
    reason: str, detail: str}], archivedBytes: null}], tasks: [{lot: str, path: str, purpose: str, source: str, volume:
    str, state: str, size: int, message: str}], queued: int}
peers:
  locate: '{path: str, copies: [$peer_copy], writeTo: {volume: str, peer: str, url: str, roomBytes: int}}'
  find_file: '{url: str, volume: str, peer: str}'
  list_peers: >-
    {peers: [{name: str, reason: str, message: str, harvestTime: str, volumes: [{name: str, url: str, up: bool,
    files: int, scanTime: str, harvestTime: str}]}]}
  add_harvests: '{runs: [int]}'
  get_inventory: >-
    {policyUid: str, volumes: [{name: str, url: str, up: bool, roomBytes: int, scannedAt: int, epoch: str, cursor: int}]}
  list_inventory: >-
    {buckets: [int], files: [{path: str, size: int, writtenAt: int, entry: str, entryFiles: int}, {path: str, size: int,
    writtenAt: int, entry: str}, {path: str, size: int, writtenAt: int}], next: null}
  list_digests: '{digests: [str]}'
verbs:
  scan: '{lots: {a: $usage, default: $usage, top: $usage}, volumes: {cache-0: $fill}}'
  tree: '{lots: $lots}'
  owner /a/x: '{path: str, lot: str, owner: str, owners: [str]}'
  capacity top: >-
    {lot: str, available: {dedicated: int, opportunistic: null, objects: null}, peak: {dedicated: int, opportunistic:
    int, objects: int}}
  past dedicated: '{lots: [str]}'
  plan: >-
    {$sums, dryRun: bool, lots: {a: {stages: {OverOpportunistic: {$freed}}, $freed}}, runs: [$purge]}
  purge: >-
    {$sums, dryRun: bool, lots: {a: {stages: {OverOpportunistic: {$freed}}, $freed}}, runs: [$purge]}
  evict /a/008: '{$sums, dryRun: bool, lots: {a: {stages: {Evicted: {$freed}}, $freed}}, runs: [$eviction]}'
  history: '{runs: [$eviction, $purge]}'
  history --run 5: '{files: [$deleted]}'
  history --lot a: '{lot: str, samples: [{time: str, volume: str, bytes: int, objects: int}]}'
  why /a/000: '{path: str, lot: str, present: bool, deletions: [$deletion], protections: [], risk: str, entry: null, $local}'
  why /a/009: >-
    {path: str, lot: str, present: bool, deletions: [], protections: [{kind: str, detail: str}], risk: str, entry: null, $local}
  pins: '{pins: [{$hold}]}'
  pins work /a: $pin_objects
  locks: '{locks: []}'
  transfers: '{transfers: []}'
  locate /a/009: '{path: str, copies: [$copy]}'
  du /a: >-
    {path: str, bytes: int, objects: int, volumes: {cache-0: {bytes: int, objects: int}}, folders: {/a/d: {bytes:
    int, objects: int}}}
  validate: '{findings: [{path: str, kind: str, detail: str, volume: str}], runs: [$validation]}'
  report: >-
    {lots: $lots, volumes: $volumes, runs: [$eviction, $purge, {$run, lots: {}, $remarks}], copies: null, pins: [{name:
    str, paths: [str], ready: bool, reason: str, message: str, pods: int, heldBytes: null, expirationTime: str}]}
  doctor: '{healthy: bool, checks: [{subject: str, ok: bool, detail: str, mend: str}]}'
check:
  valid: >-
    {valid: bool, counts: {LotPolicy: int, Lot: int, LotPin: int}, violations: [], warnings: [str]}
  invalid: >-
    {valid: bool, counts: {LotPolicy: int, Lot: int, LotPin: int}, violations: [{kind: str, name: str, reason:
    str, field: str, message: str, file: str, line: int}], warnings: []}
  unreadable: '{valid: bool, error: str, violations: []}'
