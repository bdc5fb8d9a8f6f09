/* Walks the links of a hierarchy whose unknowns are listed one by one. compiled.py calls it.
 *
 * The hash of an unknown is the XOR of a random number for each index and one for its element, so a
 * neighbour's hash costs one or two XORs. An orbit is known by the least hash among its members, and
 * the member with that hash is its leader. Hashes are trusted: with 64 bits, about one large run in
 * a million takes two unknowns for one, and gets one wrong entry.
 */
#include <math.h>
#include <string.h>

#include "terms.h"

enum { SLOTS = 15, LARGEST_GROUP = 24, FILTER_SHIFT = 24, SHAPE_SHIFT = 46 };
enum { PLACED_MODES = 5, MODE_BITS = 6, OPERATOR_BITS = 22, OWN_BITS = 12 }; /* 64 bits in all */

typedef struct {
    uint16_t slots[SLOTS]; /* index + 1, descending, then zeros */
    uint16_t element;
} Unknown;

typedef struct {
    int64_t order, indices, elements;
    const uint64_t *index_hash;    /* (index, operation): the hash of its image */
    const uint64_t *element_hash;  /* (element, operation) */
    const uint16_t *index_image;   /* (operation, index) */
    const uint16_t *element_image; /* (operation, element) */
    const int8_t *element_sign;    /* (operation, element) */
    const uint64_t *shape;         /* (index): a random number for its mode, whatever its species */
} Group;

/* Open addressing. Most searches fail, and two filters let them fail inside the cache. The second
 * knows the members' shapes, the sums over their indices, and so spares the search for an orbit. */
typedef struct {
    int64_t capacity, filter_bits; /* powers of two */
    uint64_t *hashes;
    int32_t *numbers; /* -1 where free */
    uint8_t *filter, *shapes;
} Table;

/* A neighbour: the parent without `removed` and with `added`, each -1 if there is none. A pairing
 * has its two indices there, which the parent either holds or lacks. */
typedef struct {
    int removed, added, element, parameter, sign;
} Link;

typedef struct {
    const Group *group;
    const Unknown *parent;
    uint64_t hashes[LARGEST_GROUP]; /* of the images of the parent's indices */
    uint64_t shape;
    void *state;
} Walk;

static int level_of(const Unknown *unknown) {
    int level = 0;
    while (level < SLOTS && unknown->slots[level]) level++;
    return level;
}

/* Puts an index among the first `count`, and returns the sign of moving it there from the end. */
static int insert(Unknown *unknown, int count, int index) {
    int sign = 1;
    for (; count > 0 && unknown->slots[count - 1] <= index; count--, sign = -sign)
        unknown->slots[count] = unknown->slots[count - 1];
    unknown->slots[count] = (uint16_t)(index + 1);
    return sign;
}

static int apply(const Group *group, int operation, const Unknown *from, Unknown *to) {
    const int64_t at = operation * group->elements + from->element;
    const uint16_t *image = group->index_image + operation * group->indices;
    int sign = group->element_sign[at];
    memset(to, 0, sizeof *to);
    to->element = group->element_image[at];
    for (int k = 0, level = level_of(from); k < level; k++)
        sign *= insert(to, k, image[from->slots[k] - 1]);
    return sign;
}

static Unknown neighbour(const Unknown *parent, Link link) {
    Unknown found = {{0}, (uint16_t)link.element};
    int count = 0;
    for (int k = 0; k < SLOTS && parent->slots[k]; k++)
        if (parent->slots[k] == link.removed + 1) link.removed = -1;
        else if (parent->slots[k] == link.added + 1) link.added = -1;
        else found.slots[count++] = parent->slots[k];
    if (link.added >= 0) insert(&found, count++, link.added);
    if (link.removed >= 0) insert(&found, count, link.removed);
    return found;
}

static Walk walk_from(const Group *group, const Unknown *parent, void *state) {
    Walk walk = {group, parent, {0}, 0, state};
    for (int k = 0; k < SLOTS && parent->slots[k]; k++) {
        walk.shape += group->shape[parent->slots[k] - 1];
        for (int g = 0; g < group->order; g++)
            walk.hashes[g] ^= group->index_hash[(parent->slots[k] - 1) * group->order + g];
    }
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

/* The neighbour's leader, and the sign between the two; 0 if symmetry makes the orbit vanish. */
static int to_leader(const Walk *walk, Link link, uint64_t hash, Unknown *leader, int *size) {
    const Unknown from = neighbour(walk->parent, link);
    int sum = 0, count = 0;
    for (int g = 0; g < walk->group->order; g++)
        if (image_hash(walk, link, g) == hash) {
            sum += apply(walk->group, g, &from, leader);
            count++;
        }
    *size = (int)walk->group->order / count;
    return sum / count;
}

static inline int32_t find(const Table *table, uint64_t hash) {
    const uint64_t bit = (hash >> FILTER_SHIFT) & (uint64_t)(table->filter_bits - 1);
    if (!(table->filter[bit >> 3] >> (bit & 7) & 1)) return -1;
    const uint64_t mask = (uint64_t)table->capacity - 1;
    uint64_t slot = hash & mask;
    while (table->numbers[slot] >= 0 && table->hashes[slot] != hash) slot = (slot + 1) & mask;
    return table->numbers[slot];
}

static void store(Table *table, uint64_t hash, int32_t number) {
    const uint64_t bit = (hash >> FILTER_SHIFT) & (uint64_t)(table->filter_bits - 1);
    const uint64_t mask = (uint64_t)table->capacity - 1;
    uint64_t slot = hash & mask;
    while (table->numbers[slot] >= 0) slot = (slot + 1) & mask;
    table->filter[bit >> 3] |= (uint8_t)(1 << (bit & 7));
    table->hashes[slot] = hash;
    table->numbers[slot] = number;
}

typedef void Visit(Walk *walk, Link link);

INLINED void each_ladder(Walk *walk, const Terms *terms, Link link, Visit *visit) {
    const int deeper = link.added >= 0, index = deeper ? link.added : link.removed;
    for (int side = 0; side < 2; side++)
        for (int slot = 0; slot < terms->widest; slot++) {
            const Ladder to = ladder(terms, walk->parent->element, index, deeper, side, slot);
            if (to.sign)
                visit(walk, (Link){link.removed, link.added, to.element, to.parameter, link.sign * to.sign});
        }
}

/* The sign of adding an index to the parent, or 0 if it is there already. */
static inline int sign_of_adding(const Unknown *parent, int level, int index) {
    int greater = 0;
    while (greater < level && parent->slots[greater] > index + 1) greater++;
    if (greater < level && parent->slots[greater] == index + 1) return 0;
    return 1 - 2 * (greater & 1);
}

static inline int may_hold(const Table *table, uint64_t shape) {
    return !table || table->shapes[shape >> SHAPE_SHIFT >> 3] >> (shape >> SHAPE_SHIFT & 7) & 1;
}

/* Every entry of the parent's row, off the diagonal, but for some that a given table surely lacks. */
INLINED void each_link(Walk *walk, const Terms *terms, const Table *table, Visit *visit) {
    const uint64_t *shapes = walk->group->shape;
    const Unknown *parent = walk->parent;
    const int level = level_of(parent), element = parent->element;
    for (int at = terms->hop_start[element]; at < terms->hop_start[element + 1]; at++) {
        if (!may_hold(table, walk->shape)) break;
        const int number = terms->hop_number[at], sign = number > 0 ? 1 : -1;
        visit(walk, (Link){-1, -1, terms->hop_source[at], sign * number - 1, sign});
    }
    for (int k = 0; k < level; k++) {
        const int removed = parent->slots[k] - 1, sign = 1 - 2 * (k & 1);
        const uint64_t shape = walk->shape - shapes[removed];
        if (may_hold(table, shape)) each_ladder(walk, terms, (Link){removed, -1, 0, 0, sign}, visit);
        for (int mode = 0; mode < terms->modes; mode++) {
            const int added = terms->index_of[terms->species[removed] * terms->modes + mode];
            const int parameter = (int)(terms->rates_start + removed * terms->modes + mode);
            if (added < 0 || !terms->present[parameter]) continue;
            if (!may_hold(table, shape + shapes[added])) continue;
            const int other = sign_of_adding(parent, level, added) * (removed > added ? -1 : 1);
            if (other) visit(walk, (Link){removed, added, element, parameter, sign * other});
        }
    }
    for (int mode = 0; mode < terms->modes && level < SLOTS; mode++)
        for (int species = 0; species < terms->species_count; species++) {
            const int added = terms->index_of[species * terms->modes + mode];
            if (added < 0) continue;
            if (!may_hold(table, walk->shape + shapes[added])) break;
            const int sign = sign_of_adding(parent, level, added);
            if (sign) each_ladder(walk, terms, (Link){-1, added, 0, 0, sign}, visit);
        }
}

/* The entries that take a pair of indices from the parent, and those that add one. */
INLINED void each_pairing(Walk *walk, const Terms *terms, const Table *table, Visit *visit) {
    const uint64_t *shapes = walk->group->shape;
    const Unknown *parent = walk->parent;
    const int level = level_of(parent), element = parent->element, modes = (int)terms->modes;
    for (int k = 0; k < level; k++)
        for (int l = 0; l < level; l++) {
            const int f = parent->slots[k] - 1, g = parent->slots[l] - 1;
            if (terms->species[f] % 2 || terms->species[g] != terms->species[f] + 1) continue;
            if (!may_hold(table, walk->shape - shapes[f] - shapes[g])) continue;
            const int parameter = (int)terms->pairing_start + f * modes + terms->mode[g];
            visit(walk, (Link){f, g, element, parameter, 1 - 2 * ((k + l + (k < l)) & 1)});
        }
    for (int k = 0; k < modes && level + 2 <= SLOTS; k++)
        for (int l = 0; l < modes; l++)
            for (int species = 0; species < terms->species_count; species += 2) {
                const int f = terms->index_of[species * modes + k];
                const int g = terms->index_of[(species + 1) * modes + l];
                if (f < 0 || g < 0) continue;
                if (!may_hold(table, walk->shape + shapes[f] + shapes[g])) break;
                const int sign = sign_of_adding(parent, level, f) * sign_of_adding(parent, level, g);
                const int parameter = (int)(terms->pairing_start + (terms->indices + f) * modes + l);
                if (sign) visit(walk, (Link){f, g, element, parameter, g > f ? -sign : sign});
            }
}

void fill_table(const Group *group, Table *table, int64_t count, const Unknown *unknowns,
                const uint64_t *hashes) {
    for (int64_t i = 0; i < count; i++) {
        const uint64_t bit = walk_from(group, unknowns + i, 0).shape >> SHAPE_SHIFT;
        table->shapes[bit >> 3] |= (uint8_t)(1 << (bit & 7));
        store(table, hashes[i], (int32_t)i);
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
        int size;
        hashes[i] = orbit_hash(&walk, itself);
        const int sign = to_leader(&walk, itself, hashes[i], leaders + i, &size);
        sizes[i] = (int8_t)(sign * size);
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
        int size;
        numbers[i] = find(table, hash);
        signs[i] = (int8_t)(numbers[i] < 0 ? 0 : to_leader(&walk, itself, hash, &leader, &size));
    }
}

typedef struct {
    const Table *table;
    Entry *found;
    int64_t count;
} Entries;

INLINED void add_entry(Walk *walk, Link link) {
    Entries *entries = walk->state;
    const uint64_t hash = orbit_hash(walk, link);
    const int32_t column = find(entries->table, hash);
    if (column < 0) return;
    Unknown leader;
    int size, sign = link.sign;
    if (walk->group->order > 1) sign *= to_leader(walk, link, hash, &leader, &size);
    entries->found[entries->count++] = (Entry){column, 2 * link.parameter + (sign < 0)};
}

/* The entries of some rows in the table's columns. A row starts only while there are at most `room`
 * entries. Returns the number of rows that are done. */
int64_t list_entries(const Group *group, const Terms *terms, const Table *table, int64_t count,
                     const Unknown *rows, int64_t room, int32_t *ends, Entry *found) {
    Entries entries = {table, found, 0};
    int64_t row = 0;
    for (; row < count && entries.count <= room; row++) {
        Walk walk = walk_from(group, rows + row, &entries);
        each_link(&walk, terms, table, add_entry);
        if (terms->pairing_start) each_pairing(&walk, terms, table, add_entry);
        ends[row] = (int32_t)entries.count;
    }
    return row;
}

typedef struct {
    const Table *members;
    uint64_t *seen, seen_mask; /* recent hashes; one that is overwritten is only listed again */
    const double *strengths, *decays;
    double weight, decay;
    Unknown *found;
    int64_t count;
} Search;

INLINED void add_neighbour(Walk *walk, Link link) {
    Search *search = walk->state;
    double decay = search->decay;
    if (link.added >= 0) decay += search->decays[link.added];
    if (link.removed >= 0) decay -= search->decays[link.removed];
    if (search->weight * search->strengths[link.parameter] <= decay) return;
    const uint64_t hash = orbit_hash(walk, link);
    uint64_t *seen = search->seen + (hash & search->seen_mask);
    if (*seen == hash || find(search->members, hash) >= 0) return;
    *seen = hash;
    int size;
    if (to_leader(walk, link, hash, search->found + search->count, &size)) search->count++;
}

/* The leaders outside `members` for which a parent's weight times the link's strength exceeds the
 * sum of their indices' decay rates. `room` is as above. Returns the parents that are done. */
int64_t list_neighbours(const Group *group, const Terms *terms, const Table *members,
                        int64_t seen_count, uint64_t *seen, int64_t count, const Unknown *parents,
                        const double *weights, const double *strengths, const double *decays,
                        int64_t room, Unknown *found, int64_t *found_count) {
    Search search = {members, seen, (uint64_t)seen_count - 1, strengths, decays, 0, 0, found, 0};
    int64_t row = 0;
    for (; row < count && search.count <= room; row++) {
        Walk walk = walk_from(group, parents + row, &search);
        search.weight = weights[row];
        search.decay = 0;
        for (int k = 0; k < SLOTS && parents[row].slots[k]; k++)
            search.decay += decays[parents[row].slots[k] - 1];
        each_link(&walk, terms, 0, add_neighbour);
    }
    *found_count = search.count;
    return row;
}

/* Raises each row's effect to |u v| / |diagonal - iz|, as selection/effects.py defines them. The
 * table and the solutions hold pairs of complex numbers: for the right side, and for the left.
 * The source and the probe may be left out. */
void raise_effects(int64_t count, const int32_t *lengths, const Entry *entries,
                   const float (*table)[4], const float (*solutions)[4], const float (*source)[2],
                   const float (*probe)[2], const double (*diagonal)[2], const double *z,
                   double *effects) {
    for (int64_t i = 0; i < count; i++) {
        float same[4] = {0}, crossed[4] = {0};
        for (const Entry *last = entries + lengths[i]; entries < last; entries++)
            for (int k = 0; k < 4; k++) {
                same[k] += table[entries->code][k] * solutions[entries->column][k];
                crossed[k] += table[entries->code][k ^ 1] * solutions[entries->column][k];
            }
        double squares = 1;
        for (int side = 0; side < 2; side++) {
            const float(*given)[2] = side ? probe : source;
            const double re = same[2 * side] - same[2 * side + 1] - (given ? given[i][0] : 0);
            const double im = crossed[2 * side] + crossed[2 * side + 1] - (given ? given[i][1] : 0);
            squares *= re * re + im * im;
        }
        const double re = diagonal[i][0] + z[1], im = diagonal[i][1] - z[0];
        const double effect = sqrt(squares / (re * re + im * im));
        if (effect > effects[i]) effects[i] = effect;
    }
}
