/* The leaders, the order and the table of listed orbits. orbits.py calls it. */
#include "orbits.h"

enum { PLACED_MODES = 5, MODE_BITS = 6, ADO_BITS = 22, OWN_BITS = 12 }; /* 64 bits in all */

/* The latest marks, which wait while their words of the filter are being fetched. */
typedef struct {
    Table *table;
    int64_t count;
    uint64_t hashes[AHEAD];
    int modes[AHEAD];
} Marks;

/* Queues a mark, and makes the one that has waited for AHEAD calls. */
static inline void mark_later(Marks *marks, uint64_t hash, int mode) {
    const int64_t at = marks->count % AHEAD;
    if (marks->count++ >= AHEAD) mark(marks->table, marks->hashes[at], marks->modes[at]);
    __builtin_prefetch(word_of(marks->table, hash));
    marks->hashes[at] = hash;
    marks->modes[at] = mode;
}

/* Marks the family of each index of an unknown, and that of each pair, which has two blanks. */
static inline void mark_families(const SymmetryGroup *group, const Unknown *unknown, Marks *marks) {
    Walk walk = walk_from(group, unknown, 0);
    for (int k = 0; k < walk.tier; k++) {
        const int f = unknown->slots[k] - 1;
        const Link to_blank = {f, blank(group, group->species[f]), unknown->element, 0, 1};
        mark_later(marks, orbit_hash(&walk, to_blank), group->mode[f]);
        for (int l = 0; l < walk.tier; l++) {
            const int g = unknown->slots[l] - 1;
            if (!are_pair(group, f, g)) continue;
            toggle(&walk, g);
            toggle(&walk, blank(group, group->species[g]));
            const uint64_t hash = orbit_hash(&walk, to_blank);
            toggle(&walk, g);
            toggle(&walk, blank(group, group->species[g]));
            mark_later(marks, hash, group->mode[f]);
            mark_later(marks, hash, group->mode[g]); /* a symmetry may swap the two */
        }
    }
}

/* Enters the unknowns in an empty table, and their families in its filter. */
void fill_table(const SymmetryGroup *group, Table *table, int64_t count, const Unknown *unknowns,
                const uint64_t *hashes) {
    Marks marks = {.table = table};
    for (int64_t i = 0; i < count; i++) {
        if (i + AHEAD < count) __builtin_prefetch(first_slot(table, hashes[i + AHEAD]));
        *slot_of(table, hashes[i]) = (Slot){hashes[i], i};
        mark_later(&marks, hashes[i], 0);
        mark_families(group, unknowns + i, &marks);
    }
    for (int at = 0; at < AHEAD && at < marks.count; at++)
        mark(table, marks.hashes[at], marks.modes[at]);
}

/* Writes the images under the symmetry group's first operation, and their signs. */
void relabel(const SymmetryGroup *group, int64_t count, const Unknown *from, Unknown *to,
             int8_t *signs) {
    for (int64_t i = 0; i < count; i++) signs[i] = (int8_t)apply(group, 0, from + i, to + i);
}

/* Writes the leader, the hash and the size of each unknown's orbit. A size has the sign between the
 * unknown and its leader, and is 0 if the orbit vanishes. */
void find_leaders(const SymmetryGroup *group, int64_t count, const Unknown *unknowns, Unknown *leaders,
                  uint64_t *hashes, int8_t *sizes) {
    for (int64_t i = 0; i < count; i++) {
        const Walk walk = walk_from(group, unknowns + i, 0);
        const Link itself = {-1, -1, unknowns[i].element, 0, 1};
        hashes[i] = orbit_hash(&walk, itself);
        sizes[i] = (int8_t)to_leader(&walk, itself, unknowns + i, hashes[i], leaders + i);
    }
}

/* Writes the numbers of `Relabellings.places`. They take the low bits of the hashes, since the
 * least of some hashes has uneven high ones. */
void find_places(const SymmetryGroup *group, const int32_t *modes, int64_t count,
                 const Unknown *unknowns, uint64_t *places) {
    for (int64_t i = 0; i < count; i++) {
        const Walk walk = walk_from(group, unknowns + i, 0);
        uint64_t place = 0, ado = UINT64_MAX;
        for (int k = 0; k < PLACED_MODES; k++) {
            const int mode = unknowns[i].slots[k] ? modes[unknowns[i].slots[k] - 1] : 0;
            place = place << MODE_BITS | (mode >> MODE_BITS ? (1 << MODE_BITS) - 1 : mode);
        }
        for (int g = 0; g < group->order; g++)
            ado = walk.hashes[g] < ado ? walk.hashes[g] : ado;
        const uint64_t own = orbit_hash(&walk, (Link){-1, -1, unknowns[i].element, 0, 1});
        place = place << ADO_BITS | ado % (1 << ADO_BITS);
        places[i] = place << OWN_BITS | own % (1 << OWN_BITS);
    }
}

/* Writes numbers and signs, such that each unknown is its sign times the listed one of its number.
 * The sign is 0 if there is none. */
void locate(const SymmetryGroup *group, const Table *table, int64_t count, const Unknown *unknowns,
            int32_t *numbers, int8_t *signs) {
    for (int64_t i = 0; i < count; i++) {
        const Walk walk = walk_from(group, unknowns + i, 0);
        const Link itself = {-1, -1, unknowns[i].element, 0, 1};
        const uint64_t hash = orbit_hash(&walk, itself);
        Unknown leader;
        numbers[i] = find(table, hash);
        const int size = numbers[i] < 0 ? 0 : to_leader(&walk, itself, unknowns + i, hash, &leader);
        signs[i] = (int8_t)((size > 0) - (size < 0));
    }
}
