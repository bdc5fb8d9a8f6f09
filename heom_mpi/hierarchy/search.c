/* Walks the links of a hierarchy whose unknowns are listed one by one. compiled.py calls it.
 *
 * The hash of an unknown is the XOR of a random number for each index and one for its element, so a
 * neighbour's hash costs one or two XORs. An orbit is known by the least hash among its members, and
 * the member with that hash is its leader. Hashes are trusted: with 64 bits, about one large run in
 * a million takes two unknowns for one, and gets one wrong entry.
 *
 * A row has some thousand possible links, and a list holds a few dozen of them. So they are tried by
 * families: unknowns that differ only in the mode of one index. A family is hashed like an unknown
 * that has a blank of the species for that index, and one word of a Bloom filter gives its modes.
 */
#include <math.h>
#include <string.h>

#include "terms.h"

enum { SLOTS = 15, LARGEST_GROUP = 24, BATCH = 64, AHEAD = 16 };
enum { PLACED_MODES = 5, MODE_BITS = 6, OPERATOR_BITS = 22, OWN_BITS = 12 }; /* 64 bits in all */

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
    int64_t capacity, filter_words; /* powers of two */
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

static inline uint64_t rotated(uint64_t word, uint64_t bits) {
    return word >> (bits & 63) | word << (-bits & 63);
}

/* A mode sets two bits in its family's word, at distances that the hash chooses. */
static inline void mark(Table *table, uint64_t hash, int mode) {
    const uint64_t bit = (uint64_t)1 << mode % 64;
    table->filter[hash & (table->filter_words - 1)] |=
        rotated(bit, -(hash >> 32)) | rotated(bit, -(hash >> 38));
}

/* Bit m is set if the family may have a listed member whose mode is m, modulo 64. */
static inline uint64_t marked(const Table *table, uint64_t hash) {
    const uint64_t word = table->filter[hash & (table->filter_words - 1)];
    return rotated(word, hash >> 32) & rotated(word, hash >> 38);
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

typedef void Visit(Walk *walk, Link link);

/* The links that add any index of one species, besides what `link` does. Each has the parameter
 * link.parameter + per_index * index + per_mode * mode. */
typedef struct {
    Link link;
    int species, per_index, per_mode;
    uint64_t hash;
} Family;

/* The sign of adding an index to the parent, or 0 if it is there already. */
static inline int sign_of_adding(const Walk *walk, int index) {
    int greater = 0, equal = 0;
    for (int k = 0; k < walk->level; k++) {
        greater ^= walk->parent->slots[k] > index + 1;
        equal |= walk->parent->slots[k] == index + 1;
    }
    return equal ? 0 : 1 - 2 * greater;
}

/* The links that add no index: the local hopping, and those that remove one. */
INLINED void each_single_link(Walk *walk, const Terms *terms, Visit *visit) {
    const int element = walk->parent->element;
    for (int at = terms->hop_start[element]; at < terms->hop_start[element + 1]; at++) {
        const int number = terms->hop_number[at], sign = number > 0 ? 1 : -1;
        visit(walk, (Link){-1, -1, terms->hop_source[at], sign * number - 1, sign});
    }
    for (int k = 0; k < walk->level; k++) {
        const int removed = walk->parent->slots[k] - 1, sign = 1 - 2 * (k & 1);
        for (int side = 0; side < 2; side++)
            for (int slot = 0; slot < terms->widest; slot++) {
                const Ladder to = ladder(terms, element, removed, 0, side, slot);
                if (to.sign) visit(walk, (Link){removed, -1, to.element, to.parameter, sign * to.sign});
            }
    }
}

static inline int64_t most_families(const Terms *terms) {
    return SLOTS + terms->species_count * (2 * terms->widest + terms->modes) + 1;
}

/* Lists the families that exchange an index, and those that add one. Returns their number. */
static inline int list_families(const Walk *walk, const Terms *terms, Family *families) {
    const int element = walk->parent->element;
    int count = 0;
    for (int k = 0; k < walk->level; k++) {
        const int removed = walk->parent->slots[k] - 1;
        const int parameter = (int)(terms->rates_start + removed * terms->modes);
        const Link link = {removed, -1, element, parameter, 1 - 2 * (k & 1)};
        families[count++] = (Family){link, terms->species[removed], 0, 1, 0};
    }
    for (int side = 0; side < 2 && walk->level < SLOTS; side++)
        for (int slot = 0; slot < terms->widest; slot++)
            for (int species = 0; species < terms->species_count; species++) {
                const Ladder to = ladder_of_species(terms, element, species, 1, side, slot);
                const Link link = {-1, -1, to.element, to.parameter, to.sign};
                families[count] = (Family){link, species, (int)terms->widest, 0, 0};
                count += to.sign != 0;
            }
    return count;
}

/* Runs over the modes below `count` whose bit, modulo 64, is set. */
#define EACH_MODE(mode, bits, count)                                                       \
    for (uint64_t left = (bits) & ((count) < 64 ? ((uint64_t)1 << (count)) - 1 : UINT64_MAX); \
         left; left &= left - 1)                                                           \
        for (int mode = __builtin_ctzll(left); mode < (count); mode += 64)

/* A family's links to some of its modes. */
INLINED void each_link_of(Walk *walk, const Terms *terms, const Family *family, uint64_t modes,
                          Visit *visit) {
    EACH_MODE(mode, modes, terms->modes) {
        Link link = family->link;
        link.added = terms->index_of[family->species * terms->modes + mode];
        if (link.added < 0) continue;
        link.parameter += family->per_index * link.added + family->per_mode * mode;
        link.sign *= sign_of_adding(walk, link.added) * (link.removed > link.added ? -1 : 1);
        if (link.sign && terms->present[link.parameter]) visit(walk, link);
    }
}

/* Returns the hash of a family, and starts to fetch its word of the filter. */
static inline uint64_t announced(const Walk *walk, const Table *table, int removed, int species,
                                 int element) {
    const uint64_t hash = orbit_hash(walk, (Link){removed, blank(walk->group, species), element, 0, 1});
    __builtin_prefetch(table->filter + (hash & (table->filter_words - 1)));
    return hash;
}

/* The links that take a pair of indices from the parent. */
INLINED void each_pair_removed(Walk *walk, const Terms *terms, Visit *visit) {
    const Unknown *parent = walk->parent;
    for (int k = 0; k < walk->level; k++)
        for (int l = 0; l < walk->level; l++) {
            const int f = parent->slots[k] - 1, g = parent->slots[l] - 1;
            if (!are_pair(walk->group, f, g)) continue;
            const int parameter = (int)(terms->pairing_start + f * terms->modes + terms->mode[g]);
            visit(walk, (Link){f, g, parent->element, parameter, 1 - 2 * ((k + l + (k < l)) & 1)});
        }
}

/* Every entry of the parent's row, off the diagonal, but for most of those that the table lacks.
 * The filter's words are far apart in memory, so all are announced before the first is read. */
INLINED void each_listed_link(Walk *walk, const Terms *terms, const Table *table, Visit *visit) {
    const int element = walk->parent->element;
    const int blocks = terms->pairing_start && walk->level + 2 <= SLOTS ? terms->species_count / 2 : 0;
    uint64_t pairs[blocks + 1];
    for (int b = 0; b < blocks; b++)
        pairs[b] = announced(walk, table, blank(walk->group, 2 * b), 2 * b + 1, element);
    Family families[most_families(terms)];
    int count = list_families(walk, terms, families);
    for (Family *f = families; f < families + count; f++)
        f->hash = announced(walk, table, f->link.removed, f->species, f->link.element);
    each_single_link(walk, terms, visit);
    if (terms->pairing_start) each_pair_removed(walk, terms, visit);
    /* Each index f that may begin an added pair has the family of its partners. */
    for (int b = 0; b < blocks; b++)
        EACH_MODE(mode, marked(table, pairs[b]), terms->modes) {
            const int f = terms->index_of[2 * b * terms->modes + mode];
            if (f < 0) continue;
            const int parameter = (int)(terms->pairing_start + (terms->indices + f) * terms->modes);
            const Link link = {f, -1, element, parameter, -sign_of_adding(walk, f)};
            families[count++] = (Family){link, 2 * b + 1, 0, 1, announced(walk, table, f, 2 * b + 1, element)};
        }
    for (const Family *f = families; f < families + count; f++)
        each_link_of(walk, terms, f, marked(table, f->hash), visit);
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

/* Whether an operation changes the order of two indices. */
static inline int crosses(const uint16_t *image, int a, int b) { return (a > b) ^ (image[a] > image[b]); }

/* Whether it does so for an odd number of the pairs that an index forms with the parent's first. */
static inline int crosses_first(const Unknown *parent, int count, const uint16_t *image, int index) {
    int odd = 0;
    for (int k = 0; k < count; k++) odd ^= crosses(image, index, parent->slots[k] - 1);
    return odd;
}

typedef struct {
    const Table *table;
    Entry *found;
    int64_t count;
    uint8_t is_odd[LARGEST_GROUP]; /* how each operation permutes the parent's indices */
    int waiting;
    uint64_t hashes[BATCH];
    int32_t codes[BATCH];
} Entries;

/* Looks up the waiting links, whose slots have meanwhile reached the cache. */
static void settle(Entries *entries) {
    int64_t count = entries->count;
    for (int k = 0; k < entries->waiting; k++) {
        const int32_t column = (int32_t)slot_of(entries->table, entries->hashes[k])->number;
        entries->found[count] = (Entry){column, entries->codes[k]};
        count += column >= 0;
    }
    entries->count = count;
    entries->waiting = 0;
}

INLINED void add_entry(Walk *walk, Link link) {
    const Group *group = walk->group;
    Entries *entries = walk->state;
    uint64_t hash = UINT64_MAX;
    int leading = 0;
    for (int g = 0; g < group->order; g++) {
        const uint64_t other = image_hash(walk, link, g);
        leading = other < hash ? g : leading;
        hash = other < hash ? other : hash;
    }
    __builtin_prefetch(entries->table->slots + (hash & (entries->table->capacity - 1)));
    /* The sign against the leader, as `apply` finds it, but from the pairs that the link changes. */
    const uint16_t *image = group->index_image + leading * group->indices;
    int odd = entries->is_odd[leading];
    odd ^= link.sign != group->element_sign[leading * group->elements + link.element];
    if (link.removed >= 0) odd ^= crosses_first(walk->parent, walk->level, image, link.removed);
    if (link.added >= 0) odd ^= crosses_first(walk->parent, walk->level, image, link.added);
    if (link.removed >= 0 && link.added >= 0) odd ^= crosses(image, link.removed, link.added);
    entries->hashes[entries->waiting] = hash;
    entries->codes[entries->waiting] = 2 * link.parameter + odd;
    if (++entries->waiting == BATCH) settle(entries);
}

/* The entries of some rows in the table's columns. A row starts only while there are at most `room`
 * entries. Returns the number of rows that are done. */
int64_t list_entries(const Group *group, const Terms *terms, const Table *table, int64_t count,
                     const Unknown *rows, int64_t room, int32_t *ends, Entry *found) {
    Entries entries = {.table = table, .found = found};
    int64_t row = 0;
    for (; row < count && entries.count <= room; row++) {
        Walk walk = walk_from(group, rows + row, &entries);
        for (int g = 0; g < group->order; g++) {
            const uint16_t *image = group->index_image + g * group->indices;
            int odd = 0;
            for (int k = 1; k < walk.level; k++)
                odd ^= crosses_first(rows + row, k, image, rows[row].slots[k] - 1);
            entries.is_odd[g] = (uint8_t)odd;
        }
        each_listed_link(&walk, terms, table, add_entry);
        settle(&entries);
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
        each_single_link(&walk, terms, add_neighbour);
        Family families[most_families(terms)];
        for (int k = 0, listed = list_families(&walk, terms, families); k < listed; k++)
            each_link_of(&walk, terms, families + k, UINT64_MAX, add_neighbour);
    }
    *found_count = search.count;
    return row;
}

/* Each row's largest |u v| / |diagonal - iz| over the points z, as selection/effects.py defines
 * them. The table is indexed (code, side), and the solutions and what is given (row, side, point).
 * The right side comes first, with r and b, and then the left, with l and p. */
void find_effects(int64_t count, const int32_t *lengths, int64_t entry_count, const Entry *entries,
                  const float (*table)[2][2], int64_t points, const float (*solutions)[2][2 * points],
                  const float (*given)[2][2 * points], const double (*diagonal)[2],
                  const double (*z)[2], double *effects) {
    for (int64_t i = 0, at = 0; i < count; i++) {
        float by_real[2][2 * points], by_imaginary[2][2 * points];
        memset(by_real, 0, sizeof by_real);
        memset(by_imaginary, 0, sizeof by_imaginary);
        for (const int64_t end = at + lengths[i]; at < end; at++)
            for (int side = 0; side < 2; side++) {
                if (at + AHEAD < entry_count) __builtin_prefetch(solutions[entries[at + AHEAD].column][side]);
                const float *value = table[entries[at].code][side];
                const float *solution = solutions[entries[at].column][side];
                for (int k = 0; k < 2 * points; k++) {
                    by_real[side][k] += value[0] * solution[k];
                    by_imaginary[side][k] += value[1] * solution[k];
                }
            }
        double largest = 0;
        for (int k = 0; k < points; k++) {
            double squares = 1;
            for (int side = 0; side < 2; side++) {
                const float *a = by_real[side] + 2 * k, *b = by_imaginary[side] + 2 * k;
                const double re = a[0] - b[1] - given[i][side][2 * k];
                const double im = a[1] + b[0] - given[i][side][2 * k + 1];
                squares *= re * re + im * im;
            }
            const double re = diagonal[i][0] + z[k][1], im = diagonal[i][1] - z[k][0];
            squares /= re * re + im * im;
            largest = squares > largest ? squares : largest;
        }
        effects[i] = sqrt(largest);
    }
}
