/* The generator's terms, as `Terms` in links.py lays them out. The formula is in generator.py. */
#include <stdint.h>

#define INLINED static inline __attribute__((always_inline))

typedef struct {
    int32_t column, code; /* twice the number of the parameter, plus 1 if negated */
} Entry;

typedef struct {
    int64_t indices, elements, species_count, modes, widest, rates_start, couplings_start;
    int64_t pairing_start; /* 0 without a reference, which only links.c knows */
    int64_t cost_limit, whole; /* as in `IndexRule`: the tiers up to `whole` are kept at any cost */
    const int32_t *species, *mode, *cost; /* (index) */
    const int32_t *index_of;              /* (species, mode); -1 if there is no such mode */
    const int32_t *ascending;             /* each species' indices, then at least one -1 */
    const int32_t *ladder_source;         /* (element, side, flavour in block, species) */
    const int8_t *ladder_sign;
    const int32_t *hop_start, *hop_source, *hop_number; /* the commutator; signed, counted from 1 */
    const uint8_t *present;                             /* (parameter) */
} Terms;

typedef struct {
    int element, parameter, sign; /* the sign is 0 if there is no such link */
} Ladder;

/* Returns the link through a_L (side 0) or a_R of a ladder operator, to the ADO with (`deeper`)
 * or without an index of a species. Its parameter is that of index 0; each further index adds
 * `widest`. */
INLINED Ladder ladder_of_species(const Terms *terms, int element, int species, int deeper, int side,
                                 int slot) {
    const int64_t table = (side * terms->widest + slot) * terms->species_count + (species ^ deeper);
    const int64_t at = element * 2 * terms->widest * terms->species_count + table;
    const int64_t term = (deeper ? side : 2 + side) * terms->indices;
    const int parameter = (int)(terms->couplings_start + term * terms->widest + slot);
    return (Ladder){terms->ladder_source[at], parameter, terms->ladder_sign[at]};
}

/* Returns the link of `ladder_of_species`, with the parameter of one index. */
INLINED Ladder ladder(const Terms *terms, int element, int index, int deeper, int side, int slot) {
    Ladder to = ladder_of_species(terms, element, terms->species[index], deeper, side, slot);
    to.parameter += index * (int)terms->widest;
    return to;
}
