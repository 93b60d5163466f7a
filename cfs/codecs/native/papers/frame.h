/* What the papers' codecs share: the options at the head of a payload, and working memory that is
 * freed when a call ends. docs/formats/papers.md specifies the payloads. */
#ifndef CFS_PAPERS_FRAME_H
#define CFS_PAPERS_FRAME_H

#include "intcodes.h"

#define BYTE_VALUES 256

/* One call of an encoder or decoder. */
typedef struct {
    int variant;                  /* which member of its family the codec is */
    int options[CFS_MAX_OPTIONS]; /* within range, in the kernel's order; the rest are 0 */
    uint32_t size;                /* of the plain block */
    bool out_of_memory;
    union allocation *allocations;
} paper_job;

/* The contracts are those of cfs_kernel, for the part of the payload that follows the options. */
typedef ptrdiff_t paper_encoder(paper_job *job, const uint8_t *src, uint8_t *dst, size_t capacity);
typedef int paper_decoder(paper_job *job, const uint8_t *src, size_t length, uint8_t *dst);

ptrdiff_t paper_encode(const cfs_kernel *kernel, paper_encoder *encode, int variant, const uint8_t *src,
                       size_t size, uint8_t *dst, size_t capacity, const int *options);
int paper_decode(const cfs_kernel *kernel, paper_decoder *decode, int variant, const uint8_t *src,
                 size_t length, uint8_t *dst, size_t size);

/* Return a zeroed array that lasts until the job ends, or NULL with `out_of_memory` set. */
void *paper_allocate(paper_job *job, size_t count, size_t item_size);

/* Define the kernel `symbol` over the including file's `encode` and `decode`.
 * The further arguments initialise its name, id, summary and options. */
#define PAPER_KERNEL(symbol, variant, ...)                                                         \
    extern const cfs_kernel symbol;                                                                \
    static ptrdiff_t symbol##_encode(const uint8_t *src, size_t size, uint8_t *dst,                \
                                     size_t capacity, const int *options, void *primed)            \
    {                                                                                              \
        (void)primed;                                                                              \
        return paper_encode(&symbol, encode, variant, src, size, dst, capacity, options);          \
    }                                                                                              \
    static int symbol##_decode(const uint8_t *src, size_t length, uint8_t *dst, size_t size,       \
                               void *primed)                                                       \
    {                                                                                              \
        (void)primed;                                                                              \
        return paper_decode(&symbol, decode, variant, src, length, dst, size);                     \
    }                                                                                              \
    const cfs_kernel symbol = {__VA_ARGS__, .encode = symbol##_encode, .decode = symbol##_decode}

static inline uint32_t smaller(uint32_t a, uint32_t b)
{
    return a < b ? a : b;
}

/* The bits that each byte of the block needs: 7 if all are ASCII, else 8. */
static inline unsigned byte_width(const uint8_t *block, uint32_t size)
{
    uint8_t seen = 0;
    for (uint32_t at = 0; at < size; at++)
        seen |= block[at];
    return 7 + (seen >> 7);
}

/* Return 0 if the stream ended in its last byte, else CFS_MALFORMED. */
static inline int expect_end(const bit_reader *in)
{
    return bits_bytes_read(in) == in->length ? 0 : CFS_MALFORMED;
}

/* Copy `length` bytes from `from` to `at`, first byte first, so that a phrase may overlap itself.
 * Returns false, having copied nothing, unless from < at and the phrase ends within `size`. */
static inline bool copy_phrase(uint8_t *block, uint32_t size, uint32_t at, uint32_t from, uint64_t length)
{
    if (from >= at || at + length > size)
        return false;
    for (uint32_t i = 0; i < length; i++)
        block[at + i] = block[from + i];
    return true;
}

/* The length of the common prefix of `a` and `b`, up to `limit`; the first `known` bytes agree. */
static inline uint32_t common_prefix(const uint8_t *a, const uint8_t *b, uint32_t known, uint32_t limit)
{
    while (known + 8 <= limit && load_le64(a + known) == load_le64(b + known))
        known += 8;
    while (known < limit && a[known] == b[known])
        known++;
    return known;
}

#endif
