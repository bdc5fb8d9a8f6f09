/* A hierarchy whose unknowns are listed one by one: their hashes, and the table that finds them.
 *
 * The hash of an unknown is the XOR of a random number for each index and one for its element, so a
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

typedef struct {
    uint16_t slots[SLOTS]; /* index + 1, descending, then zeros */
    uint16_t element;
} Unknown;

typedef struct {
    int64_t order, indices, elements;
    const uint64_t *index_hash;    /* (index or blank, operation): the hash of its image */
    const uint64_t *element_hash;  /* (element, operation) */
    const uint16_t *index_image;   /* (operation, index) */
    const uint16_t *element_image; /* (operation, element) */
    const int8_t *element_sign;    /* (operation, element) */
    const int32_t *species, *mode; /* (index) */
} Group;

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

typedef struct {
    const Group *group;
    const Unknown *parent;
    int level;
    uint64_t hashes[LARGEST_GROUP]; /* of the images of the parent's indices */
    void *state;
} Walk;

static inline int level_of(const Unknown *unknown) {
    int level = 0;
    while (level < SLOTS && unknown->slots[level]) level++;
    return level;
}

/* Relabels an unknown whose indices may be in any order. Returns the sign, with that of sorting. */
static inline int apply(const Group *group, int operation, const Unknown *from, Unknown *to) {
    const int64_t at = operation * group->elements + from->element;
    const uint16_t *image = group->index_image + operation * group->indices;
    const int level = level_of(from);
    int slots[SLOTS], odd = 0;
    for (int k = 0; k < level; k++) slots[k] = image[from->slots[k] - 1] + 1;
    *to = (Unknown){{0}, group->element_image[at]};
    for (int k = 0; k < level; k++) { /* counting has no branch that could be mispredicted */
        int greater = 0;
        for (int l = 0; l < level; l++) {
            greater += slots[l] > slots[k];
            odd ^= (slots[l] > slots[k]) & (l > k);
        }
        to->slots[greater] = (uint16_t)slots[k];
    }
    return group->element_sign[at] * (1 - 2 * odd);
}

static inline int blank(const Group *group, int species) { return (int)group->indices + species; }

/* Adds an index or a blank to the walk's hashes, or takes it out again. */
static inline void toggle(Walk *walk, int index) {
    const int64_t order = walk->group->order;
    for (int g = 0; g < order; g++) walk->hashes[g] ^= walk->group->index_hash[index * order + g];
}

static inline Walk walk_from(const Group *group, const Unknown *parent, void *state) {
    Walk walk = {group, parent, level_of(parent), {0}, state};
    for (int k = 0; k < walk.level; k++) toggle(&walk, parent->slots[k] - 1);
    return walk;
}

static inline uint64_t image_hash(const Walk *walk, Link link, int g) {
    const Group *group = walk->group;
    uint64_t hash = walk->hashes[g] ^ group->element_hash[link.element * group->order + g];
    if (link.removed >= 0) hash ^= group->index_hash[link.removed * group->order + g];
    if (link.added >= 0) hash ^= group->index_hash[link.added * group->order + g];
    return hash;
}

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

static inline uint64_t *word_of(const Table *table, uint64_t hash) {
    return table->filter + (hash & (table->capacity - 1));
}

/* A mode sets two bits in its family's word, at distances that the hash chooses. */
static inline void mark(Table *table, uint64_t hash, int mode) {
    const uint64_t bit = (uint64_t)1 << mode % 64;
    *word_of(table, hash) |= rotated(bit, -(hash >> 32)) | rotated(bit, -(hash >> 38));
}

/* Bit m is set if the family may have a listed member whose mode is m, modulo 64. */
static inline uint64_t marked(const Table *table, uint64_t hash) {
    const uint64_t word = *word_of(table, hash);
    return rotated(word, hash >> 32) & rotated(word, hash >> 38);
}

static inline Slot *first_slot(const Table *table, uint64_t hash) {
    return table->slots + (hash & (table->capacity - 1));
}

/* The slot that holds a hash, or else the free one where it belongs. */
static inline Slot *slot_of(const Table *table, uint64_t hash) {
    const uint64_t mask = (uint64_t)table->capacity - 1;
    uint64_t at = hash & mask;
    while (table->slots[at].hash != hash && table->slots[at].number >= 0) at = (at + 1) & mask;
    return table->slots + at;
}

static inline int32_t find(const Table *table, uint64_t hash) {
    return marked(table, hash) & 1 ? (int32_t)slot_of(table, hash)->number : -1;
}

static inline int are_pair(const Group *group, int f, int g) {
    return group->species[f] % 2 == 0 && group->species[g] == group->species[f] + 1;
}
