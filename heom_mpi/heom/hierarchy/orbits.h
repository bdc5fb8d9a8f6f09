/* A hierarchy whose unknowns are listed one by one: their hashes, and the table that finds them.
 *
 * An unknown is one element of an ADO (auxiliary density operator), whose tier is the number of its
 * indices. Its hash is the XOR of a random number for each index and one for its element, so a
 * neighbour's hash costs one or two XORs. An orbit is known by the least hash among its members, and
 * the member with that hash is its leader. Hashes are trusted: with 64 bits, about one large run in
 * a million takes two unknowns for one, and gets one wrong entry.
 *
 * A *family* is the unknowns that differ only in the mode of one index. It is hashed like an unknown
 * that has the *blank* of the species in place of that index. No symmetry changes a mode, so one word
 * of a Bloom filter can tell which modes of a family's orbit are listed.
 */
#include <stdint.h>

enum { SLOTS = 15, LARGEST_GROUP = 24 };
enum { AHEAD = 16 }; /* the steps of a loop by which it fetches memory early */

/* A key, as unknowns.py defines it. */
typedef struct {
    uint16_t slots[SLOTS]; /* index + 1, descending, then zeros */
    uint16_t element;
} Unknown;

/* The tables of `Relabellings` in orbits.py. */
typedef struct {
    int64_t order, indices, elements;
    const uint64_t *index_hash;    /* (index or blank, operation): the hash of its image */
    const uint64_t *element_hash;  /* (element, operation) */
    const uint16_t *index_image;   /* (operation, index) */
    const uint16_t *element_image; /* (operation, element) */
    const int8_t *element_sign;    /* (operation, element) */
    const int32_t *species, *mode; /* (index) */
} SymmetryGroup;

typedef struct {
    uint64_t hash;
    int64_t number; /* -1 where free */
} Slot;

/* Open addressing. The filter knows the members' families, and each member as mode 0 of itself. */
typedef struct {
    int64_t capacity; /* of both arrays; a power of two */
    Slot *slots;
    uint64_t *filter;
} Table;

/* A neighbour: the parent without `removed` and with `added`, each -1 if there is none. A pairing
 * has its two indices there, which the parent either holds or lacks. */
typedef struct {
    int removed, added, element, parameter, sign;
} Link;

/* A visit to the neighbours of one unknown, the parent. `state` belongs to the visitor. */
typedef struct {
    const SymmetryGroup *group;
    const Unknown *parent;
    int tier;
    uint64_t hashes[LARGEST_GROUP]; /* of the images of the parent's indices */
    void *state;
} Walk;

/* Returns the number of indices of an unknown's ADO. */
static inline int tier_of(const Unknown *unknown) {
    int tier = 0;
    while (tier < SLOTS && unknown->slots[tier]) tier++;
    return tier;
}

/* Relabels an unknown whose indices may be in any order. Returns the sign, with that of sorting. */
static inline int apply(const SymmetryGroup *group, int operation, const Unknown *from, Unknown *to) {
    const int64_t at = operation * group->elements + from->element;
    const uint16_t *image = group->index_image + operation * group->indices;
    const int tier = tier_of(from);
    int slots[SLOTS], odd = 0;
    for (int k = 0; k < tier; k++) slots[k] = image[from->slots[k] - 1] + 1;
    *to = (Unknown){{0}, group->element_image[at]};
    for (int k = 0; k < tier; k++) { /* counting has no branch that could be mispredicted */
        int greater = 0;
        for (int l = 0; l < tier; l++) {
            greater += slots[l] > slots[k];
            odd ^= (slots[l] > slots[k]) & (l > k);
        }
        to->slots[greater] = (uint16_t)slots[k];
    }
    return group->element_sign[at] * (1 - 2 * odd);
}

/* Returns the row of `index_hash` that stands for any index of a species. */
static inline int blank(const SymmetryGroup *group, int species) {
    return (int)group->indices + species;
}

/* Adds an index or a blank to the walk's hashes, or takes it out again. */
static inline void toggle(Walk *walk, int index) {
    const int64_t order = walk->group->order;
    for (int g = 0; g < order; g++) walk->hashes[g] ^= walk->group->index_hash[index * order + g];
}

/* Returns a walk that has the hashes of the parent's ADO under every operation. */
static inline Walk walk_from(const SymmetryGroup *group, const Unknown *parent, void *state) {
    Walk walk = {group, parent, tier_of(parent), {0}, state};
    for (int k = 0; k < walk.tier; k++) toggle(&walk, parent->slots[k] - 1);
    return walk;
}

/* Returns the hash of the image, under operation g, of the unknown that a link leads to. */
static inline uint64_t image_hash(const Walk *walk, Link link, int g) {
    const SymmetryGroup *group = walk->group;
    uint64_t hash = walk->hashes[g] ^ group->element_hash[link.element * group->order + g];
    if (link.removed >= 0) hash ^= group->index_hash[link.removed * group->order + g];
    if (link.added >= 0) hash ^= group->index_hash[link.added * group->order + g];
    return hash;
}

/* Returns the hash of the orbit that a link leads to: the least over all operations. */
static inline uint64_t orbit_hash(const Walk *walk, Link link) {
    uint64_t least = UINT64_MAX;
    for (int g = 0; g < walk->group->order; g++) {
        const uint64_t hash = image_hash(walk, link, g);
        least = hash < least ? hash : least;
    }
    return least;
}

/* Finds the leader of `from`, to which the link leads. Returns the size of its orbit times the sign
 * between the two; 0 if symmetry makes the orbit vanish. */
static inline int to_leader(const Walk *walk, Link link, const Unknown *from, uint64_t hash,
                            Unknown *leader) {
    uint32_t leading = 0; /* a bit for each operation */
    for (int g = 0; g < walk->group->order; g++)
        leading |= (uint32_t)(image_hash(walk, link, g) == hash) << g;
    int sum = 0, count = 0;
    for (; leading; leading &= leading - 1, count++)
        sum += apply(walk->group, __builtin_ctz(leading), from, leader);
    return sum ? (sum > 0 ? 1 : -1) * (int)walk->group->order / count : 0;
}

static inline uint64_t rotated(uint64_t word, uint64_t bits) {
    return word >> (bits & 63) | word << (-bits & 63);
}

/* Returns the word of the filter that belongs to a family's hash. */
static inline uint64_t *word_of(const Table *table, uint64_t hash) {
    return table->filter + (hash & (table->capacity - 1));
}

/* Enters a family's mode in the filter: two bits, at distances that the hash chooses. */
static inline void mark(Table *table, uint64_t hash, int mode) {
    const uint64_t bit = (uint64_t)1 << mode % 64;
    *word_of(table, hash) |= rotated(bit, -(hash >> 32)) | rotated(bit, -(hash >> 38));
}

/* Returns bits, of which bit m is set if the family may list a mode that is m modulo 64. */
static inline uint64_t marked(const Table *table, uint64_t hash) {
    const uint64_t word = *word_of(table, hash);
    return rotated(word, hash >> 32) & rotated(word, hash >> 38);
}

static inline Slot *first_slot(const Table *table, uint64_t hash) {
    return table->slots + (hash & (table->capacity - 1));
}

/* Returns the slot that holds a hash, or else the free one where it belongs. */
static inline Slot *slot_of(const Table *table, uint64_t hash) {
    const uint64_t mask = (uint64_t)table->capacity - 1;
    uint64_t at = hash & mask;
    while (table->slots[at].hash != hash && table->slots[at].number >= 0) at = (at + 1) & mask;
    return table->slots + at;
}

/* Returns the number of the listed orbit with this hash, or -1. */
static inline int32_t find(const Table *table, uint64_t hash) {
    return marked(table, hash) & 1 ? (int32_t)slot_of(table, hash)->number : -1;
}

/* Returns whether f and g are of the annihilation and the creation type of one block. */
static inline int are_pair(const SymmetryGroup *group, int f, int g) {
    return group->species[f] % 2 == 0 && group->species[g] == group->species[f] + 1;
}
