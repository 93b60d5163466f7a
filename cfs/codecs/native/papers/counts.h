/* Numbered contexts that count the symbols seen in them, for alphabets of any size, and the range coding of a
 * symbol by those counts. A model built on this is written once, for both ends of the coder. */
#ifndef CFS_PAPERS_COUNTS_H
#define CFS_PAPERS_COUNTS_H

#include "lists.h"
#include "rangecoder.h"

#define NO_SYMBOL UINT32_MAX

typedef struct {
    rc_encoder encoder;
    rc_decoder decoder;
    const uint8_t *block; /* when decoding, valid only as far as it has been written */
    uint8_t *output;      /* the same block, or NULL when encoding */
} symbol_coder;

/* Code the whole block. Returns 0, CFS_MALFORMED or CFS_NO_MEMORY. */
typedef int block_model(paper_job *job, symbol_coder *coder);

ptrdiff_t encode_by_model(block_model *model, paper_job *job, const uint8_t *src, uint8_t *dst,
                          size_t capacity);
int decode_by_model(block_model *model, paper_job *job, const uint8_t *src, size_t length, uint8_t *dst);

/* Define `encode` and `decode` for PAPER_KERNEL. */
#define CODE_BY_MODEL(model)                                                                                 \
    static ptrdiff_t encode(paper_job *job, const uint8_t *src, uint8_t *dst, size_t capacity)               \
    {                                                                                                        \
        return encode_by_model(model, job, src, dst, capacity);                                              \
    }                                                                                                        \
    static int decode(paper_job *job, const uint8_t *src, size_t length, uint8_t *dst)                       \
    {                                                                                                        \
        return decode_by_model(model, job, src, length, dst);                                                \
    }

/* Whether the payload has run out, so that coding on would be in vain. */
static inline bool is_spent(const symbol_coder *coder)
{
    return coder->output ? rc_decoder_overrun(&coder->decoder) : rc_encoder_full(&coder->encoder);
}

/* Cleary and Witten's escape methods. */
typedef enum {
    METHOD_A, /* a symbol weighs its count, and the escape 1 */
    METHOD_B, /* a symbol weighs its count less 1, and the escape as much as there are symbols */
} escape_method;

typedef struct {
    struct count_context *contexts;
    struct count_entry *entries; /* from 1 */
    uint32_t *buckets;           /* of a hash table from (context, symbol) to entry */
    unsigned bucket_bits;
    uint32_t used, most;
    list_pool pool;
    escape_method method;
} count_model;

/* Empty contexts that will hold `most` >= 1 symbols in all, and then only count those that they have. */
count_model count_model_for(paper_job *job, escape_method method, uint32_t contexts, uint32_t most);

/* The coding functions take the symbol to encode, which a decoder ignores, and return the symbol. */

/* Code one of `count` equally likely symbols. */
uint32_t code_evenly(symbol_coder *coder, uint32_t symbol, uint32_t count);

/* Code a symbol that has weight in `context`, or else an escape, for which it returns NO_SYMBOL. */
uint32_t code_counted(symbol_coder *coder, const count_model *model, uint32_t context, uint32_t symbol);

void count_symbol(count_model *model, uint32_t context, uint32_t symbol);

/* Code a symbol below `count` in `context`, or evenly after an escape, and count it. */
uint32_t code_and_count(symbol_coder *coder, count_model *model, uint32_t context, uint32_t symbol,
                        uint32_t count);

/* The same for a byte, which tries `context` first and then, after an escape, `fallback`. */
uint8_t code_byte_blended(symbol_coder *coder, count_model *model, uint32_t context, uint32_t fallback,
                          uint8_t byte);

/* The block's byte at `at` for an encoder, and anything for a decoder. */
static inline uint8_t byte_to_code(const symbol_coder *coder, uint32_t at)
{
    return coder->output ? 0 : coder->block[at];
}

static inline void byte_was_coded(symbol_coder *coder, uint32_t at, uint8_t byte)
{
    if (coder->output)
        coder->output[at] = byte;
}

#endif
