/* The leaders, the order and the table of listed orbits. orbits.py calls it. */
#include "orbits.h"

enum { PLACED_MODES = 5, MODE_BITS = 6, OPERATOR_BITS = 22, OWN_BITS = 12 }; /* 64 bits in all */

void fill_table(const Group *group, Table *table, int64_t count, const Unknown *unknowns,
                const uint64_t *hashes) {
    for (int64_t i = 0; i < count; i++) {
        *slot_of(table, hashes[i]) = (Slot){hashes[i], i};
        mark(table, hashes[i], 0);
    }
    for (int64_t i = 0; i < count; i++) {
        const Walk walk = walk_from(group, unknowns + i, 0);
        const int element = unknowns[i].element;
        for (int k = 0; k < walk.level; k++) {
            const int f = unknowns[i].slots[k] - 1, blank_f = blank(group, group->species[f]);
            mark(table, orbit_hash(&walk, (Link){f, blank_f, element, 0, 1}), group->mode[f]);
            /* A pair's family has two blanks. It gets both modes, as a symmetry may swap them. */
            for (int l = 0; l < walk.level; l++) {
                const int g = unknowns[i].slots[l] - 1;
                if (!are_pair(group, f, g)) continue;
                Walk without = walk;
                toggle(&without, f);
                toggle(&without, g);
                const uint64_t hash = orbit_hash(&without, (Link){blank_f, blank_f + 1, element, 0, 1});
                mark(table, hash, group->mode[f]);
                mark(table, hash, group->mode[g]);
            }
        }
    }
}

/* The images under the group's first operation. */
void relabel(const Group *group, int64_t count, const Unknown *from, Unknown *to, int8_t *signs) {
    for (int64_t i = 0; i < count; i++) signs[i] = (int8_t)apply(group, 0, from + i, to + i);
}

/* A size has the sign between the unknown and its leader, so an orbit that vanishes gets 0. */
void find_leaders(const Group *group, int64_t count, const Unknown *unknowns, Unknown *leaders,
                  uint64_t *hashes, int8_t *sizes) {
    for (int64_t i = 0; i < count; i++) {
        const Walk walk = walk_from(group, unknowns + i, 0);
        const Link itself = {-1, -1, unknowns[i].element, 0, 1};
        hashes[i] = orbit_hash(&walk, itself);
        sizes[i] = (int8_t)to_leader(&walk, itself, unknowns + i, hashes[i], leaders + i);
    }
}

/* As `Relabellings.places`. The least of some hashes has even low bits, and uneven high ones. */
void find_places(const Group *group, const int32_t *modes, int64_t count, const Unknown *unknowns,
                 uint64_t *places) {
    for (int64_t i = 0; i < count; i++) {
        const Walk walk = walk_from(group, unknowns + i, 0);
        uint64_t place = 0, operator = UINT64_MAX;
        for (int k = 0; k < PLACED_MODES; k++) {
            const int mode = unknowns[i].slots[k] ? modes[unknowns[i].slots[k] - 1] : 0;
            place = place << MODE_BITS | (mode >> MODE_BITS ? (1 << MODE_BITS) - 1 : mode);
        }
        for (int g = 0; g < group->order; g++)
            operator = walk.hashes[g] < operator ? walk.hashes[g] : operator;
        const uint64_t own = orbit_hash(&walk, (Link){-1, -1, unknowns[i].element, 0, 1});
        place = place << OPERATOR_BITS | operator % (1 << OPERATOR_BITS);
        places[i] = place << OWN_BITS | own % (1 << OWN_BITS);
    }
}

/* Each unknown is its sign times the listed one of its number; the sign is 0 if there is none. */
void locate(const Group *group, const Table *table, int64_t count, const Unknown *unknowns,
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
