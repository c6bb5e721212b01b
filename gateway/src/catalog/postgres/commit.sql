-- Applies a batch if its conditions hold, and says whether they did. It needs READ COMMITTED, under which each
-- statement sees all that was committed before the locks were granted.
create function tomos.commit(
    this_lane bigint, this_turn bigint, is_retry boolean,
    locks bigint[], exclusive boolean[],
    held_keys bytea[], held_values bytea[], empty_starts bytea[], empty_ends bytea[],
    put_keys bytea[], put_values bytea[], deleted_keys bytea[], counter_keys bytea[], amounts bigint[],
    bounded_keys bytea[] default '{}', bounds bigint[] default '{}'
) returns boolean language plpgsql as $$
declare
    slots constant integer := 64;
    slot_locks constant bigint := x'746f6d7300000000'::bigint;
    this_slot integer := 0;
    last_turn bigint;
    holds boolean;
begin
    perform pg_advisory_xact_lock(this_lane);
    perform case when l.exclusive then pg_advisory_xact_lock(l.id) else pg_advisory_xact_lock_shared(l.id) end
        from unnest(locks, exclusive) as l (id, exclusive);

    select turn, applied into last_turn, holds from tomos.lanes where lane = this_lane;
    if last_turn >= this_turn then
        -- A write, so that this answer too waits for a synchronous standby.
        update tomos.lanes set used = now() where lane = this_lane;
        return holds and last_turn = this_turn;
    end if;

    holds := not exists (
        select from unnest(held_keys, held_values) as h (key, value)
        where (select e.value from tomos.entries e where e.key = h.key) is distinct from h.value);
    for i in 1 .. cardinality(empty_starts) loop
        holds := holds and not exists (select from tomos.entries where key >= empty_starts[i] and key < empty_ends[i]);
    end loop;

    for i in 1 .. cardinality(bounds) loop
        holds := holds and bounds[i] >= (
            select coalesce(sum(amount), 0) from tomos.counters where key = any (bounded_keys[2 * i - 1 : 2 * i]));
    end loop;

    -- A retry that is refused is recorded, or the first attempt might still arrive and succeed.
    if holds or is_retry then
        insert into tomos.lanes values (this_lane, this_turn, holds, now())
            on conflict (lane) do update set turn = excluded.turn, applied = excluded.applied, used = excluded.used;
    end if;
    if not holds then
        return false;
    end if;

    if cardinality(deleted_keys) > 0 then
        delete from tomos.entries where key = any (deleted_keys);
    end if;
    if cardinality(put_keys) > 0 then
        insert into tomos.entries select * from unnest(put_keys, put_values)
            on conflict (key) do update set value = excluded.value;
    end if;
    if cardinality(counter_keys) > 0 then
        while this_slot < slots and not pg_try_advisory_xact_lock(slot_locks + this_slot) loop
            this_slot := this_slot + 1;
        end loop;
        if this_slot = slots then
            this_slot := pg_backend_pid() % slots;
            perform pg_advisory_xact_lock(slot_locks + this_slot);
        end if;
        insert into tomos.counters as c
            select a.key, this_slot, a.amount from unnest(counter_keys, amounts) as a (key, amount)
            on conflict (key, slot) do update set amount = c.amount + excluded.amount;
    end if;
    return true;
end
$$;
