/* Numbers the unknowns of a whole sector as sector.py does, and lists and folds their entries. */
#include <string.h>

#include "terms.h"

enum { DEEPEST = 128 }; /* levels; a hierarchy that deep has over 2^127 sets */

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

INLINED Path step(const Sector *sector, Path path, int slot) {
    const int32_t edge = path.node + slot - 1;
    return (Path){sector->following[edge], path.passed + sector->passed[edge]};
}

INLINED Path along(const Sector *sector, Path path, const uint16_t *slots, int count) {
    for (int k = 0; k < count; k++) path = step(sector, path, slots[k]);
    return path;
}

INLINED int32_t place_in_class(const Sector *sector, Path path, int element) {
    return sector->place[element] - sector->class_start[path.node];
}

INLINED int32_t number_of(const Sector *sector, Path path, int element) {
    return (int32_t)sector->count - 1 - path.passed - place_in_class(sector, path, element);
}

void list_keys(const Sector *sector, int64_t count, const int32_t *numbers, uint16_t *keys) {
    for (int64_t i = 0; i < count; i++, keys += sector->slots + 1) {
        const int32_t wanted = (int32_t)sector->count - 1 - numbers[i];
        Path path = {0, 0};
        for (int level = 0;; level++) {
            int slot = 0;
            while (path.passed + sector->passed[path.node + slot] <= wanted) slot++;
            if (!slot) break;
            path = step(sector, path, keys[level] = (uint16_t)slot);
        }
        const int32_t place = sector->class_start[path.node] + wanted - path.passed;
        keys[sector->slots] = (uint16_t)sector->by_class[place];
    }
}

void find_numbers(const Sector *sector, int64_t count, const uint16_t *keys, int32_t *numbers,
                  int8_t *signs) {
    for (int64_t i = 0; i < count; i++, keys += sector->slots + 1) {
        uint16_t sorted[DEEPEST];
        int level = 0, sign = 1;
        for (; level < sector->slots && keys[level]; level++) {
            int at = level;
            for (; at && sorted[at - 1] < keys[level]; at--, sign = -sign) sorted[at] = sorted[at - 1];
            sorted[at] = keys[level];
        }
        const Path path = along(sector, (Path){0, 0}, sorted, level);
        const int32_t place = place_in_class(sector, path, keys[sector->slots]);
        const int inside = place >= 0 && place < sector->passed[path.node];
        numbers[i] = inside * number_of(sector, path, keys[sector->slots]);
        signs[i] = (int8_t)(inside * sign);
    }
}

/* A set of indices, with the path after each of them. */
typedef struct {
    int level, cost;
    uint16_t slots[DEEPEST];
    Path paths[DEEPEST + 1];
} Set;

/* The key's set, without the index at one position if that is not negative. */
static void fill(Set *set, const Sector *sector, const Terms *terms, const uint16_t *key, int gone) {
    set->level = set->cost = 0;
    set->paths[0] = (Path){0, 0};
    for (int k = 0; k < sector->slots && key[k]; k++) {
        if (k == gone) continue;
        set->cost += terms->cost[key[k] - 1];
        set->slots[set->level] = key[k];
        set->paths[set->level + 1] = step(sector, set->paths[set->level], key[k]);
        set->level++;
    }
}

INLINED int has_room(const Set *set, const Terms *terms, int index) {
    return set->level < terms->whole || set->cost + terms->cost[index] <= terms->cost_limit;
}

/* Lowers the count of the set's greater indices to that for this one. False if it is among them. */
INLINED int is_new(const Set *set, int index, int *greater) {
    while (*greater && set->slots[*greater - 1] < index + 1) --*greater;
    return !*greater || set->slots[*greater - 1] != index + 1;
}

INLINED Path with(const Sector *sector, const Set *set, int index, int greater) {
    const Path path = step(sector, set->paths[greater], index + 1);
    return along(sector, path, set->slots + greater, set->level - greater);
}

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

static Entry *add_row(Entry *out, const Sector *sector, const Terms *terms, const uint16_t *key) {
    const int element = key[sector->slots];
    Set own, lower;
    fill(&own, sector, terms, key, -1);
    for (int at = terms->hop_start[element]; at < terms->hop_start[element + 1]; at++) {
        const int number = terms->hop_number[at];
        const int32_t column = number_of(sector, own.paths[own.level], terms->hop_source[at]);
        *out++ = (Entry){column, number > 0 ? 2 * number - 2 : -2 * number - 1};
    }
    for (int k = 0; k < own.level; k++) {
        const int removed = key[k] - 1;
        fill(&lower, sector, terms, key, k);
        out = add_ladders(out, sector, terms, lower.paths[lower.level], element, removed, 0, k);
        const int32_t *added = terms->ascending + terms->species[removed] * (terms->modes + 1);
        for (int greater = lower.level; *added >= 0 && has_room(&lower, terms, *added); added++) {
            const int parameter = (int)(terms->rates_start + removed * terms->modes) + terms->mode[*added];
            if (*added == removed || !terms->present[parameter]) continue;
            if (!is_new(&lower, *added, &greater)) continue;
            const int32_t column = number_of(sector, with(sector, &lower, *added, greater), element);
            *out++ = (Entry){column, 2 * parameter + ((k + greater) & 1)};
        }
    }
    int greater = own.level;
    for (int added = 0; added < terms->indices && has_room(&own, terms, added); added++)
        if (is_new(&own, added, &greater)) {
            const Path path = with(sector, &own, added, greater);
            out = add_ladders(out, sector, terms, path, element, added, 1, greater);
        }
    return out;
}

/* The entries of some rows, off the diagonal. A row starts only while there are at most `room`
 * entries. Returns the number of rows that are done. */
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

/* As `Reduction.fold`, whose tables these are. `lengths` becomes those of the folded rows. */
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
