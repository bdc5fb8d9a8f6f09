/* Walks the links of a listed unknown, for links.c and search.c. Those that add an index come by
 * families, as orbits.h defines them, so that the caller can choose among their modes at once. */
#include "orbits.h"
#include "terms.h"

/* What links lead to is far apart in memory. So many of them wait while it is being fetched. */
enum { BATCH = 64 };

typedef void Visit(Walk *walk, Link link);

/* The links that add any index of one species, besides what `link` does. Each has the parameter
 * link.parameter + per_index * index + per_mode * mode. */
typedef struct {
    Link link;
    int species, per_index, per_mode;
    uint64_t hash; /* only links.c needs it */
} Family;

/* Returns the sign of adding an index to the parent's ADO, or 0 if it is there already. */
static inline int sign_of_adding(const Walk *walk, int index) {
    int greater = 0, equal = 0;
    for (int k = 0; k < walk->tier; k++) {
        greater ^= walk->parent->slots[k] > index + 1;
        equal |= walk->parent->slots[k] == index + 1;
    }
    return equal ? 0 : 1 - 2 * greater;
}

/* Visits the links that add no index: the local hopping, and those to the tier above. */
INLINED void each_single_link(Walk *walk, const Terms *terms, Visit *visit) {
    const int element = walk->parent->element;
    for (int at = terms->hop_start[element]; at < terms->hop_start[element + 1]; at++) {
        const int number = terms->hop_number[at], sign = number > 0 ? 1 : -1;
        visit(walk, (Link){-1, -1, terms->hop_source[at], sign * number - 1, sign});
    }
    for (int k = 0; k < walk->tier; k++) {
        const int removed = walk->parent->slots[k] - 1, sign = 1 - 2 * (k & 1);
        for (int side = 0; side < 2; side++)
            for (int slot = 0; slot < terms->widest; slot++) {
                const Ladder to = ladder(terms, element, removed, 0, side, slot);
                if (to.sign) visit(walk, (Link){removed, -1, to.element, to.parameter, sign * to.sign});
            }
    }
}

/* Returns a bound on the families of `list_families`, plus one for each index that can begin a
 * pair. */
static inline int64_t most_families(const Terms *terms) {
    return SLOTS + terms->species_count * (2 * terms->widest + terms->modes) + 1;
}

/* Lists the families that exchange an index, and those that add one. Returns their number. */
static inline int list_families(const Walk *walk, const Terms *terms, Family *families) {
    const int element = walk->parent->element;
    int count = 0;
    for (int k = 0; k < walk->tier; k++) {
        const int removed = walk->parent->slots[k] - 1;
        const int parameter = (int)(terms->rates_start + removed * terms->modes);
        const Link link = {removed, -1, element, parameter, 1 - 2 * (k & 1)};
        families[count++] = (Family){link, terms->species[removed], 0, 1, 0};
    }
    for (int side = 0; side < 2 && walk->tier < SLOTS; side++)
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
#define EACH_MODE(mode, bits, count)                                                          \
    for (uint64_t left = (bits) & ((count) < 64 ? ((uint64_t)1 << (count)) - 1 : UINT64_MAX); \
         left; left &= left - 1)                                                              \
        for (int mode = __builtin_ctzll(left); mode < (count); mode += 64)

/* Returns a family's link to one mode, without the sign of adding it. `added` is -1 if the species
 * has no such mode. */
static inline Link link_of(const Terms *terms, const Family *family, int mode) {
    Link link = family->link;
    link.added = terms->index_of[family->species * terms->modes + mode];
    link.parameter += family->per_index * link.added + family->per_mode * mode;
    return link;
}

/* Visits a family's links to the modes whose bits are set. */
INLINED void each_link_of(Walk *walk, const Terms *terms, const Family *family, uint64_t modes,
                          Visit *visit) {
    EACH_MODE(mode, modes, terms->modes) {
        Link link = link_of(terms, family, mode);
        if (link.added < 0) continue;
        link.sign *= sign_of_adding(walk, link.added) * (link.removed > link.added ? -1 : 1);
        if (link.sign && terms->present[link.parameter]) visit(walk, link);
    }
}
