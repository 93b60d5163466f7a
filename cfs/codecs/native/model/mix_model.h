/* The state of the `mix` model, shared by its set-up and its two coding loops. */
#ifndef CFS_MODEL_MIX_MODEL_H
#define CFS_MODEL_MIX_MODEL_H

#include "coder.h"
#include "mix_alphabet.h"
#include "mix_history.h"

/* A lane gives one prediction for each decision. Sixteen fill a vector of 16-bit numbers. */
#define LANES 16
#define HASHED 13 /* lanes that predict from the bit history of a context */
#define MATCHES 2 /* lanes that follow an earlier occurrence of the latest bytes */
#define DIRECT_LANE (HASHED + MATCHES) /* its context picks an estimate, with no history between */

/* An estimate is a probability in its top bits, and in the rest the rate at which it still learns. */
typedef uint32_t estimate;
#define RATE_BITS 10
#define RATE_MASK ((1 << RATE_BITS) - 1)
#define ESTIMATE_ONE (1 << (32 - RATE_BITS))
#define RATE_SHIFT 11 /* the rate is a fraction of 2^RATE_SHIFT */
#define LEAST_RATE 4  /* so an estimate remembers about 500 decisions */

/* A lane's weight is the sum of its weights in several sets, each chosen by its own selector. One
 * sum learns from little data sooner than separate mixers would, and costs one product. */
#define SELECTORS 6
#define WEIGHT_BITS 14 /* weights run from -2 to 2 */
#define PRODUCT_SHIFT 4 /* taken from each pair of products, so that their sum fits 32 bits */

#define MATCH_LEVELS 16

/* The last stage maps the mixed logit to a probability along a learned polyline. */
#define REFINE_BITS 10
#define REFINE_STEP (2 * LOGIT_UNIT)
#define REFINE_POINTS (2 * (LOGIT_MAX + 1) / REFINE_STEP + 1)

typedef struct {
    _Alignas(32) int16_t of[LANES];
} weight_set;

/* Which contexts a block is modelled with. */
typedef enum { PROFILE_TEXT, PROFILE_BINARY, PROFILE_RECORDS, PROFILE_SAMPLES } mix_profile;

/* The mode in a payload's header. */
#define MODE_PROFILE 0x03
#define MODE_ALPHABET 0x0C
#define MODE_ALPHABET_SHIFT 2
#define MODE_PRIMED 0x10

/* All that is learned outside the hash tables. It is small enough to set up for each block. */
typedef struct {
    _Alignas(64) weight_set weights[SELECTORS][256];
    estimate by_history[HASHED][256];
    estimate by_match[MATCHES][MATCH_LEVELS][2]; /* last, by the bit that the match expects */
    estimate direct[256][256];                   /* by context, then node */
    uint16_t refine[1 << REFINE_BITS][REFINE_POINTS];
    uint16_t followers[256]; /* the last two bytes that came after each byte */
    uint32_t age;            /* bytes learned */
} mix_learned;

typedef struct {
    mix_learned *learned;
    history_table table;
    uint32_t *positions[MATCHES]; /* where each hash of the latest bytes last ended in the text */
    unsigned position_shift;      /* from such a hash to its index */
    const uint8_t *dictionary;    /* the text is the dictionary, then the block */
    uint32_t dictionary_size;
    const mix_alphabet *alphabet;
    mix_profile profile;
    unsigned period;
} mix_model;

/* Code block[0, size), which is written only when decoding, and stop early if the coder is spent.
 * The two give the same bytes and leave the same model. */
typedef void mix_loop(const mix_model *model, model_coder *coder, bool decoding, uint8_t *block, size_t size);
mix_loop cfs_mix_portable, cfs_mix_avx2;

#ifdef __x86_64__
#define MIX_HAS_AVX2 1
#endif

#endif
