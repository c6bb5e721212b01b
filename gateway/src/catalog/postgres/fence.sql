-- From version 1 of the schema to version 2. The table of entries and the commit function get new names, and the old
-- names fail, so that a gateway of the first release that is still running can neither read nor write.

alter table tomos.entries rename to entries_2;
drop function tomos.commit;

-- The error is of the class "rolled back", after which a gateway connects again and learns the version.
create function tomos.refuse() returns table (key bytea, value bytea) language plpgsql as $$
begin
    raise 'the store has been raised to format 2; upgrade tomos' using errcode = '40T02';
end
$$;

create view tomos.entries as select * from tomos.refuse();

create function tomos.commit(
    bigint, bigint, boolean, bigint[], boolean[], bytea[], bytea[], bytea[], bytea[],
    bytea[], bytea[], bytea[], bytea[], bigint[]
) returns boolean language sql as 'select exists (select from tomos.refuse())';

update tomos.version set version = 2;
