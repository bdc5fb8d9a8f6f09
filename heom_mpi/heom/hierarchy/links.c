/* The generator's entries between listed orbits. links.py calls it.
 *
 * A row has a thousand possible links or more, of which a list holds about twenty. The table's filter
 * names those, with few false ones, and only they are looked up.
 */
#include "links.h"

/* Returns the hash of a family, and starts to fetch its word of the filter. */
static inline uint64_t prefetched_hash(const Walk *walk, const Table *table, int removed, int species,
                                 int element) {
    const uint64_t hash = orbit_hash(walk, (Link){removed, blank(walk->group, species), element, 0, 1});
    __builtin_prefetch(word_of(table, hash));
    return hash;
}

/* Visits the links that take a pair of indices from the parent, through the reference. */
INLINED void each_pair_removed(Walk *walk, const Terms *terms, Visit *visit) {
    const Unknown *parent = walk->parent;
    for (int k = 0; k < walk->tier; k++)
        for (int l = 0; l < walk->tier; l++) {
            const int f = parent->slots[k] - 1, g = parent->slots[l] - 1;
            if (!are_pair(walk->group, f, g)) continue;
            const int parameter = (int)(terms->pairing_start + f * terms->modes + terms->mode[g]);
            visit(walk, (Link){f, g, parent->element, parameter, 1 - 2 * ((k + l + (k < l)) & 1)});
        }
}

/* Visits every entry of the parent's row, off the diagonal, but for most of those that the table
 * lacks. The filter's words are far apart in memory, so all are prefetched before the first is
 * read. */
INLINED void each_listed_link(Walk *walk, const Terms *terms, const Table *table, Visit *visit) {
    const int element = walk->parent->element;
    const int blocks = terms->pairing_start && walk->tier + 2 <= SLOTS ? terms->species_count / 2 : 0;
    uint64_t pairs[blocks + 1]; /* an array may not be empty */
    for (int b = 0; b < blocks; b++)
        pairs[b] = prefetched_hash(walk, table, blank(walk->group, 2 * b), 2 * b + 1, element);
    Family families[most_families(terms)];
    int count = list_families(walk, terms, families);
    for (Family *f = families; f < families + count; f++)
        f->hash = prefetched_hash(walk, table, f->link.removed, f->species, f->link.element);
    each_single_link(walk, terms, visit);
    if (terms->pairing_start) each_pair_removed(walk, terms, visit);
    /* Each index f that may begin an added pair has the family of its partners. It stands where an
     * exchange has the removed index, and their order gives the opposite sign. */
    for (int b = 0; b < blocks; b++)
        EACH_MODE(mode, marked(table, pairs[b]), terms->modes) {
            const int f = terms->index_of[2 * b * terms->modes + mode];
            if (f < 0) continue;
            const int parameter = (int)(terms->pairing_start + (terms->indices + f) * terms->modes);
            const Link link = {f, -1, element, parameter, -sign_of_adding(walk, f)};
            const uint64_t hash = prefetched_hash(walk, table, f, 2 * b + 1, element);
            families[count++] = (Family){link, 2 * b + 1, 0, 1, hash};
        }
    for (const Family *f = families; f < families + count; f++)
        each_link_of(walk, terms, f, marked(table, f->hash), visit);
}

/* Returns whether a symmetry operation changes the order of two indices. */
static inline int crosses(const uint16_t *image, int a, int b) {
    return (a > b) ^ (image[a] > image[b]);
}

/* Returns whether an index crosses an odd number of the parent's first `count` indices. */
static inline int crosses_first(const Unknown *parent, int count, const uint16_t *image, int index) {
    int odd = 0;
    for (int k = 0; k < count; k++) odd ^= crosses(image, index, parent->slots[k] - 1);
    return odd;
}

/* The entries found so far, and the links that wait to be looked up. */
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
static void flush_entries(Entries *entries) {
    int64_t count = entries->count;
    for (int k = 0; k < entries->waiting; k++) {
        const int32_t column = (int32_t)slot_of(entries->table, entries->hashes[k])->number;
        entries->found[count] = (Entry){column, entries->codes[k]};
        count += column >= 0;
    }
    entries->count = count;
    entries->waiting = 0;
}

/* Queues a link, with the hash of its orbit and its sign against the leader. */
INLINED void add_entry(Walk *walk, Link link) {
    const SymmetryGroup *group = walk->group;
    Entries *entries = walk->state;
    uint64_t hash = UINT64_MAX;
    int leading = 0; /* any operation that gives the leader will do, since no member vanishes */
    for (int g = 0; g < group->order; g++) {
        const uint64_t other = image_hash(walk, link, g);
        leading = other < hash ? g : leading;
        hash = other < hash ? other : hash;
    }
    __builtin_prefetch(first_slot(entries->table, hash));
    int odd = link.sign < 0;
    if (group->order > 1) { /* the sign of `apply`, but from the pairs that the link changes */
        const uint16_t *image = group->index_image + leading * group->indices;
        odd ^= entries->is_odd[leading];
        odd ^= group->element_sign[leading * group->elements + link.element] < 0;
        if (link.removed >= 0) odd ^= crosses_first(walk->parent, walk->tier, image, link.removed);
        if (link.added >= 0) odd ^= crosses_first(walk->parent, walk->tier, image, link.added);
        if (link.removed >= 0 && link.added >= 0) odd ^= crosses(image, link.removed, link.added);
    }
    entries->hashes[entries->waiting] = hash;
    entries->codes[entries->waiting] = 2 * link.parameter + odd;
    if (++entries->waiting == BATCH) flush_entries(entries);
}

/* Writes the entries of some rows in the table's columns. A row starts only while there are at most
 * `room` entries. Returns the number of rows that are done. */
int64_t list_entries(const SymmetryGroup *group, const Terms *terms, const Table *table, int64_t count,
                     const Unknown *rows, int64_t room, int32_t *ends, Entry *found) {
    Entries entries = {.table = table, .found = found};
    int64_t row = 0;
    for (; row < count && entries.count <= room; row++) {
        Walk walk = walk_from(group, rows + row, &entries);
        for (int g = 0; g < group->order; g++) {
            const uint16_t *image = group->index_image + g * group->indices;
            int odd = 0;
            for (int k = 1; k < walk.tier; k++)
                odd ^= crosses_first(rows + row, k, image, rows[row].slots[k] - 1);
            entries.is_odd[g] = (uint8_t)odd;
        }
        each_listed_link(&walk, terms, table, add_entry);
        flush_entries(&entries);
        ends[row] = (int32_t)entries.count;
    }
    return row;
}
