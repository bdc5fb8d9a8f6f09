/* The neighbours of listed orbits, and their effects. links.py calls it. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "links.h"

enum { BUCKET = 8 };

/* The latest hashes, by buckets of one cache line. One that is pushed out only counts as new again. */
typedef struct {
    int64_t count; /* a power of two */
    uint64_t (*buckets)[BUCKET];
} Seen;

static inline uint64_t *bucket_of(const Seen *seen, uint64_t hash) {
    return seen->buckets[hash >> 24 & (seen->count - 1)]; /* the low bits choose the rank */
}

/* Returns whether a hash has not been seen, and remembers it. */
static inline int is_new(Seen *seen, uint64_t hash) {
    uint64_t *bucket = bucket_of(seen, hash);
    int matches = 0;
    for (int k = 0; k < BUCKET; k++) matches += bucket[k] == hash;
    if (matches) return 0;
    for (int k = BUCKET - 1; k > 0; k--) bucket[k] = bucket[k - 1];
    bucket[0] = hash;
    return 1;
}

/* Writes whether each hash has not been seen, and remembers them all. */
void tell_new(Seen *seen, int64_t count, const uint64_t *hashes, uint8_t *are_new) {
    for (int64_t i = 0; i < count; i++) {
        if (i + AHEAD < count) __builtin_prefetch(bucket_of(seen, hashes[i + AHEAD]));
        are_new[i] = (uint8_t)is_new(seen, hashes[i]);
    }
}

/* Returns the parent's neighbour, with its indices in no order. The link must be no pairing. */
static inline Unknown neighbour(const Walk *walk, Link link) {
    Unknown found = {{0}, (uint16_t)link.element};
    int count = 0;
    for (int k = 0; k < walk->tier; k++) {
        found.slots[count] = walk->parent->slots[k];
        count += found.slots[count] != link.removed + 1;
    }
    if (count < SLOTS) found.slots[count] = (uint16_t)(link.added + 1);
    return found;
}

/* The neighbours found so far, and the links that wait to be looked up. */
typedef struct {
    const Table *members;
    Seen *seen;
    const double *strengths, *decays;
    double weight, decay; /* of the parent */
    Unknown *leaders;
    uint64_t *hashes;
    int8_t *sizes;
    int64_t count;
    int waiting;
    Link links[BATCH];
    uint64_t waiting_hashes[BATCH];
} Search;

/* Lists those of the waiting links that lead to a new orbit. */
static void flush_neighbours(const Walk *walk) {
    Search *search = walk->state;
    for (int k = 0; k < search->waiting; k++) {
        const uint64_t hash = search->waiting_hashes[k];
        if (!is_new(search->seen, hash) || find(search->members, hash) >= 0) continue;
        const Unknown found = neighbour(walk, search->links[k]);
        Unknown *leader = search->leaders + search->count;
        const int size = to_leader(walk, search->links[k], &found, hash, leader);
        search->hashes[search->count] = hash;
        search->sizes[search->count] = (int8_t)abs(size);
        search->count += size != 0;
    }
    search->waiting = 0;
}

/* Returns whether weight_i |Lambda_ij Lambda_ji| > Re Lambda_jj, for the link from i to j. */
static inline int is_strong(const Search *search, Link link) {
    double decay = search->decay;
    if (link.added >= 0) decay += search->decays[link.added];
    if (link.removed >= 0) decay -= search->decays[link.removed];
    return search->weight * search->strengths[link.parameter] > decay;
}

/* Returns a bit for each mode, modulo 64, to which a family's link is strong. */
static inline uint64_t strong_modes(const Search *search, const Terms *terms, const Family *family) {
    uint64_t modes = 0;
    for (int mode = 0; mode < terms->modes; mode++) {
        const Link link = link_of(terms, family, mode);
        if (link.added >= 0) modes |= (uint64_t)is_strong(search, link) << mode % 64;
    }
    return modes;
}

/* Queues a link if it is strong. */
INLINED void add_neighbour(Walk *walk, Link link) {
    Search *search = walk->state;
    if (!is_strong(search, link)) return;
    const uint64_t hash = orbit_hash(walk, link);
    __builtin_prefetch(bucket_of(search->seen, hash));
    __builtin_prefetch(word_of(search->members, hash));
    search->links[search->waiting] = link;
    search->waiting_hashes[search->waiting] = hash;
    if (++search->waiting == BATCH) flush_neighbours(walk);
}

/* Writes the orbits outside `members` to which a parent has a strong link. A parent starts only
 * while at most `room` are found. Returns the number of parents that are done. */
int64_t list_neighbours(const SymmetryGroup *group, const Terms *terms, const Table *members,
                        Seen *seen, int64_t count, const Unknown *parents, const double *weights,
                        const double *strengths, const double *decays, int64_t room,
                        Unknown *leaders, uint64_t *hashes, int8_t *sizes, int64_t *found_count) {
    Search search = {.members = members, .seen = seen, .strengths = strengths, .decays = decays,
                     .leaders = leaders, .hashes = hashes, .sizes = sizes};
    Family families[most_families(terms)];
    int64_t row = 0;
    for (; row < count && search.count <= room; row++) {
        Walk walk = walk_from(group, parents + row, &search);
        search.weight = weights[row];
        search.decay = 0;
        for (int k = 0; k < walk.tier; k++) search.decay += decays[parents[row].slots[k] - 1];
        each_single_link(&walk, terms, add_neighbour);
        const Family *end = families + list_families(&walk, terms, families);
        for (const Family *f = families; f < end; f++)
            each_link_of(&walk, terms, f, strong_modes(&search, terms, f), add_neighbour);
        flush_neighbours(&walk);
    }
    *found_count = search.count;
    return row;
}

/* Writes each row's largest |u v| / |diagonal - iz| over the points z, as selection/effects.py
 * defines them. The table is indexed (code, side), and the solutions and the sources (row, side,
 * point). The right side comes first, with r and b, and then the left, with l and p. */
void find_effects(int64_t count, const int32_t *lengths, int64_t entry_count, const Entry *entries,
                  const float (*table)[2][2], int64_t points, const float (*solutions)[2][2 * points],
                  const float (*sources)[2][2 * points], const double (*diagonal)[2],
                  const double (*z)[2], double *effects) {
    for (int64_t i = 0, at = 0; i < count; i++) {
        float by_real[2][2 * points], by_imaginary[2][2 * points];
        memset(by_real, 0, sizeof by_real);
        memset(by_imaginary, 0, sizeof by_imaginary);
        for (const int64_t end = at + lengths[i]; at < end; at++)
            for (int side = 0; side < 2; side++) {
                if (at + AHEAD < entry_count)
                    __builtin_prefetch(solutions[entries[at + AHEAD].column][side]);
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
                const double re = a[0] - b[1] - sources[i][side][2 * k];
                const double im = a[1] + b[0] - sources[i][side][2 * k + 1];
                squares *= re * re + im * im;
            }
            const double re = diagonal[i][0] + z[k][1], im = diagonal[i][1] - z[k][0];
            squares /= re * re + im * im;
            largest = squares > largest ? squares : largest;
        }
        effects[i] = sqrt(largest);
    }
}
