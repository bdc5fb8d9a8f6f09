/* Numbers the unknowns of a whole sector as sector.py does, and lists and folds their entries. */
#include <string.h>

#include "terms.h"

enum { MOST_TIERS = 128 }; /* tiers; a hierarchy that deep has over 2^127 ADOs */

/* The tables of `Sector` in sector.py. */
typedef struct {
    int64_t count, slots;
    const int32_t *following, *passed;
    const int16_t *class_start;
    const int32_t *by_class, *place;
} Sector;

/* Where a path has got to, and the unknowns that it has passed. */
typedef struct {
    int32_t node, passed;
} Path;

/* Returns the path after one more index, given as its slot: the index plus 1. */
INLINED Path step(const Sector *sector, Path path, int slot) {
    const int32_t edge = path.node + slot - 1;
    return (Path){sector->following[edge], path.passed + sector->passed[edge]};
}

/* Returns the path after `count` more slots. */
INLINED Path follow(const Sector *sector, Path path, const uint16_t *slots, int count) {
    for (int k = 0; k < count; k++) path = step(sector, path, slots[k]);
    return path;
}

/* Returns an element's place among those that the path's ADO may have. */
INLINED int32_t place_in_class(const Sector *sector, Path path, int element) {
    return sector->place[element] - sector->class_start[path.node];
}

/* Returns the number of the unknown that is this element of the path's ADO. */
INLINED int32_t number_of(const Sector *sector, Path path, int element) {
    return (int32_t)sector->count - 1 - path.passed - place_in_class(sector, path, element);
}

/* Writes the key of each number, as `Sector.keys_at` does. The keys must start as zeros. */
void list_keys(const Sector *sector, int64_t count, const int32_t *numbers, uint16_t *keys) {
    for (int64_t i = 0; i < count; i++, keys += sector->slots + 1) {
        const int32_t wanted = (int32_t)sector->count - 1 - numbers[i];
        Path path = {0, 0};
        for (int tier = 0;; tier++) {
            int slot = 0;
            while (path.passed + sector->passed[path.node + slot] <= wanted) slot++;
            if (!slot) break;
            path = step(sector, path, keys[tier] = (uint16_t)slot);
        }
        const int32_t place = sector->class_start[path.node] + wanted - path.passed;
        keys[sector->slots] = (uint16_t)sector->by_class[place];
    }
}

/* Writes the number and the sign of each key, as `Sector.locate` does. */
void find_numbers(const Sector *sector, int64_t count, const uint16_t *keys, int32_t *numbers,
                  int8_t *signs) {
    for (int64_t i = 0; i < count; i++, keys += sector->slots + 1) {
        uint16_t sorted[MOST_TIERS];
        int tier = 0, sign = 1;
        for (; tier < sector->slots && keys[tier]; tier++) {
            int at = tier;
            for (; at && sorted[at - 1] < keys[tier]; at--, sign = -sign) sorted[at] = sorted[at - 1];
            sorted[at] = keys[tier];
        }
        const Path path = follow(sector, (Path){0, 0}, sorted, tier);
        const int32_t place = place_in_class(sector, path, keys[sector->slots]);
        const int inside = place >= 0 && place < sector->passed[path.node];
        numbers[i] = inside * number_of(sector, path, keys[sector->slots]);
        signs[i] = (int8_t)(inside * sign);
    }
}

/* The indices of an ADO (auxiliary density operator), with the path after each of them. */
typedef struct {
    int tier, cost;
    uint16_t slots[MOST_TIERS];
    Path paths[MOST_TIERS + 1];
} Ado;

/* Fills in the key's ADO, without the index at position `skipped` if that is not negative. */
static void fill_ado(Ado *ado, const Sector *sector, const Terms *terms, const uint16_t *key,
                     int skipped) {
    ado->tier = ado->cost = 0;
    ado->paths[0] = (Path){0, 0};
    for (int k = 0; k < sector->slots && key[k]; k++) {
        if (k == skipped) continue;
        ado->cost += terms->cost[key[k] - 1];
        ado->slots[ado->tier] = key[k];
        ado->paths[ado->tier + 1] = step(sector, ado->paths[ado->tier], key[k]);
        ado->tier++;
    }
}

/* Returns whether the rule keeps the ADO that has this index too. */
INLINED int has_room(const Ado *ado, const Terms *terms, int index) {
    return ado->tier < terms->whole || ado->cost + terms->cost[index] <= terms->cost_limit;
}

/* Returns whether the ADO lacks an index, and lowers `greater` to the number of its indices that
 * are not below that one. */
INLINED int is_new(const Ado *ado, int index, int *greater) {
    while (*greater && ado->slots[*greater - 1] < index + 1) --*greater;
    return !*greater || ado->slots[*greater - 1] != index + 1;
}

/* Returns the path of the ADO with one more index, which follows `greater` of its own. */
INLINED Path path_with(const Sector *sector, const Ado *ado, int index, int greater) {
    const Path path = step(sector, ado->paths[greater], index + 1);
    return follow(sector, path, ado->slots + greater, ado->tier - greater);
}

/* Appends the entries that read the path's ADO, which has the index in addition (`deeper`) or lacks
 * it. `swaps` gives the fermion sign. Returns the end of the entries. */
INLINED Entry *add_ladders(Entry *out, const Sector *sector, const Terms *terms, Path path,
                           int element, int index, int deeper, int swaps) {
    for (int side = 0; side < 2; side++)
        for (int slot = 0; slot < terms->widest; slot++) {
            const Ladder link = ladder(terms, element, index, deeper, side, slot);
            const int code = 2 * link.parameter + ((swaps & 1) ^ (link.sign < 0));
            *out = (Entry){number_of(sector, path, link.element), code};
            out += link.sign != 0;
        }
    return out;
}

/* Appends a row's entries: the local hopping, the removal and the exchange of each index, and the
 * addition of one. Returns the end of the entries. */
static Entry *add_row(Entry *out, const Sector *sector, const Terms *terms, const uint16_t *key) {
    const int element = key[sector->slots];
    Ado own, lower;
    fill_ado(&own, sector, terms, key, -1);
    for (int at = terms->hop_start[element]; at < terms->hop_start[element + 1]; at++) {
        const int number = terms->hop_number[at];
        const int32_t column = number_of(sector, own.paths[own.tier], terms->hop_source[at]);
        *out++ = (Entry){column, number > 0 ? 2 * number - 2 : -2 * number - 1};
    }
    for (int k = 0; k < own.tier; k++) {
        const int removed = key[k] - 1;
        fill_ado(&lower, sector, terms, key, k);
        out = add_ladders(out, sector, terms, lower.paths[lower.tier], element, removed, 0, k);
        const int32_t *added = terms->ascending + terms->species[removed] * (terms->modes + 1);
        for (int greater = lower.tier; *added >= 0 && has_room(&lower, terms, *added); added++) {
            const int parameter = (int)(terms->rates_start + removed * terms->modes) + terms->mode[*added];
            if (*added == removed || !terms->present[parameter]) continue;
            if (!is_new(&lower, *added, &greater)) continue;
            const Path path = path_with(sector, &lower, *added, greater);
            const int32_t column = number_of(sector, path, element);
            *out++ = (Entry){column, 2 * parameter + ((k + greater) & 1)};
        }
    }
    int greater = own.tier;
    for (int added = 0; added < terms->indices && has_room(&own, terms, added); added++)
        if (is_new(&own, added, &greater)) {
            const Path path = path_with(sector, &own, added, greater);
            out = add_ladders(out, sector, terms, path, element, added, 1, greater);
        }
    return out;
}

/* Writes the entries of some rows, off the diagonal. A row starts only while there are at most
 * `room` entries. Returns the number of rows that are done. */
int64_t list_rows(const Sector *sector, const Terms *terms, int64_t count, const uint16_t *keys,
                  int64_t room, int32_t *ends, Entry *entries) {
    const int64_t width = sector->slots + 1;
    Entry *out = entries, *last = entries;
    int64_t row = 0;
    for (; row < count && out - entries <= room; row++, keys += width) {
        Entry *begin = out;
        if (row && !memcmp(keys, keys - width, width * sizeof *keys)) { /* its imaginary part */
            memcpy(out, last, (begin - last) * sizeof *out);
            out += begin - last;
        } else {
            out = add_row(out, sector, terms, keys);
        }
        last = begin;
        ends[row] = (int32_t)(out - entries);
    }
    return row;
}

/* Folds rows by symmetry, as `Reduction.fold` does, whose tables these are. `lengths` becomes those
 * of the folded rows. Returns the number of folded entries. */
int64_t fold(int64_t rows, int32_t *lengths, const Entry *entries, const uint8_t *imaginary,
             const int32_t *places, const int8_t (*powers)[2], int64_t parts, int64_t half,
             const uint8_t *wanted, Entry *folded) {
    Entry *out = folded;
    for (int64_t row = 0; row < rows; row++) {
        const Entry *begin = out;
        for (const Entry *last = entries + lengths[row]; entries < last; entries++)
            for (int part = 0; part < parts; part++) {
                const int32_t place = places[entries->column];
                const int given = powers[place & 7][part], power = (given - imaginary[row]) & 3;
                const int code = (entries->code ^ ((power + 1) >> 1 & 1)) + (power & 1) * (int)half;
                *out = (Entry){(place >> 3) + part, code};
                out += (given >= 0) & wanted[code];
            }
        lengths[row] = (int32_t)(out - begin);
    }
    return out - folded;
}
