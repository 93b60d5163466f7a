/* The LZSS payload (docs/formats/lz.md) and its writer, which both encoders share.
 *
 * Literals and other odd bytes run forwards from the payload's start. One three-byte word for each
 * sequence runs backwards from its end, so a decoder finds a word without reading the one before. */
#ifndef CFS_LZ_LZSS_H
#define CFS_LZ_LZSS_H

#include "bytes.h"

enum {
    LZSS_WORD_BYTES = 3,
    LZSS_LENGTH_BITS = 4,
    LZSS_MIN_MATCH = LZSS_WORD_BYTES + 1, /* the shortest that saves a byte */

    /* A field at its largest value is continued by an extension among the literals. */
    LZSS_LENGTH_FULL = (1 << LZSS_LENGTH_BITS) - 1,
    LZSS_EXTENSION_FULL = 255,
    LZSS_WIDE_BYTES = 3, /* a long extension or a far distance */

    /* The rest of a word is shared between the run and the distance. The usual split lets a distance
     * span a block of the default size; a small block has no use for that, and gives the run a bit. */
    LZSS_USUAL_RUN_BITS = 3,
    LZSS_NEAR = 128 << 10,
    LZSS_SMALL_RUN_BITS = 4,
    LZSS_SMALL = 64 << 10,
};

CFS_INLINE unsigned lzss_run_bits(size_t size, bool primed)
{
    return size <= LZSS_SMALL && !primed ? LZSS_SMALL_RUN_BITS : LZSS_USUAL_RUN_BITS;
}

CFS_INLINE size_t lzss_run_full(unsigned run_bits)
{
    return ((size_t)1 << run_bits) - 1;
}

extern const cfs_kernel cfs_lzss, cfs_lzss_max;

/* As cfs_kernel.decode, with matches that may reach into `dictionary`. */
int lzss_decode(const uint8_t *src, size_t length, uint8_t *dst, size_t size, lz_dictionary dictionary);

typedef struct {
    uint8_t *bytes; /* the end of the forward stream */
    uint8_t *words; /* the last word written */
    unsigned run_bits;
} lzss_writer;

/* `excess` is a match's length less LZSS_MIN_MATCH; `distance` fits its field. */
CFS_INLINE uint32_t lzss_word(unsigned run_bits, size_t run, size_t excess, size_t distance)
{
    size_t match = min_size(excess, LZSS_LENGTH_FULL) | distance << LZSS_LENGTH_BITS;
    return (uint32_t)(min_size(run, lzss_run_full(run_bits)) | match << run_bits);
}

CFS_INLINE size_t lzss_extension_size(size_t value, size_t full)
{
    return value < full ? 0 : value - full < LZSS_EXTENSION_FULL ? 1 : 1 + LZSS_WIDE_BYTES;
}

CFS_INLINE uint8_t *lzss_put_wide(uint8_t *to, size_t value)
{
    store_le16(to, (uint16_t)value);
    to[2] = (uint8_t)(value >> 16);
    return to + LZSS_WIDE_BYTES;
}

CFS_INLINE uint8_t *lzss_put_extension(uint8_t *to, size_t value, size_t full)
{
    if (value < full)
        return to;
    *to++ = (uint8_t)min_size(value - full, LZSS_EXTENSION_FULL);
    return value - full < LZSS_EXTENSION_FULL ? to : lzss_put_wide(to, value - full - LZSS_EXTENSION_FULL);
}

/* Append `run` literals and a match, or return false if they do not fit. For literals that end the
 * block, `length` and `distance` are 0. */
static inline bool lzss_put(lzss_writer *out, const uint8_t *literals, size_t run, size_t length,
                            size_t distance)
{
    size_t excess = length ? length - LZSS_MIN_MATCH : 0, run_full = lzss_run_full(out->run_bits);
    bool far = distance >= LZSS_NEAR;
    size_t needed = LZSS_WORD_BYTES + lzss_extension_size(run, run_full) + run +
                    lzss_extension_size(excess, LZSS_LENGTH_FULL) + (far ? LZSS_WIDE_BYTES : 0);
    if (needed > (size_t)(out->words - out->bytes))
        return false;
    out->bytes = lzss_put_extension(out->bytes, run, run_full);
    copy_exact(out->bytes, literals, run);
    out->bytes = lzss_put_extension(out->bytes + run, excess, LZSS_LENGTH_FULL);
    if (far)
        out->bytes = lzss_put_wide(out->bytes, distance);
    out->words -= LZSS_WORD_BYTES;
    lzss_put_wide(out->words, lzss_word(out->run_bits, run, excess, far ? 0 : distance));
    return true;
}

/* Append the block's last `run` literals, if any, and close the gap between the streams in
 * dst[0, capacity). Returns the payload's length or CFS_NO_ROOM. */
static inline ptrdiff_t lzss_finish(lzss_writer out, const uint8_t *literals, size_t run, uint8_t *dst,
                                    size_t capacity)
{
    if (run && !lzss_put(&out, literals, run, 0, 0))
        return CFS_NO_ROOM;
    size_t word_bytes = (size_t)(dst + capacity - out.words);
    memmove(out.bytes, out.words, word_bytes);
    return out.bytes + word_bytes - dst;
}

#endif
