-- Version 1 of the catalog's schema. docs/internals/catalog.md describes it.

create table tomos.version (version integer not null);
insert into tomos.version values (1);

create table tomos.entries (key bytea primary key, value bytea not null);

-- A counter is the sum of its rows. Commits that run at once add to different slots, and so do not wait for each other.
create table tomos.counters (key bytea, slot integer, amount bigint not null, primary key (key, slot))
    with (fillfactor = 50);

-- A lane carries one batch at a time, so its last turn and outcome are all that a retry needs.
create table tomos.lanes (
    lane bigint primary key, turn bigint not null, applied boolean not null, used timestamptz not null
) with (fillfactor = 50);
