/* `lzh`: an optimal parse in canonical Huffman codes. */
#include "lzh.h"

#include <stdlib.h>

#include "filters.h"
#include "lzh_codes.h"
#include "lzh_decode.h"
#include "lzh_encode.h"
#include "lzss.h"

/* Write the payload of src[0, size), which has been through `filter`. Returns as cfs_kernel.encode. */
static ptrdiff_t put_payload(uint8_t filter, const uint8_t *src, size_t size, uint8_t *dst, size_t capacity,
                             lzh_primed *primed)
{
    bit_writer out = bit_writer_at(dst, capacity);
    bits_put(&out, filter != CFS_FILTER_NONE, 1);
    if (filter != CFS_FILTER_NONE)
        bits_put(&out, filter, LZH_FILTER_BITS);
    int status = lzh_put_sections(&out, src, size, primed);
    return status ? status : bits_finish(&out);
}

static ptrdiff_t try_sample(const uint8_t *sample, size_t size, void *primed)
{
    uint8_t payload[2 * CFS_FILTER_SAMPLE];
    return put_payload(CFS_FILTER_NONE, sample, size, payload, sizeof payload, primed);
}

/* A sample is too short to show the distant repeats that a difference filter would break up, so
 * `lzss` looks for those in the whole block. `scratch` holds size / 2 bytes: a block that
 * does not shrink to that has too few repeats to matter. */
static bool breaks_repeats(const uint8_t *src, const uint8_t *filtered, size_t size, uint8_t *scratch)
{
    ptrdiff_t without = cfs_lzss.encode(src, size, scratch, size / 2, NULL, NULL);
    return without >= 0 && cfs_lzss.encode(filtered, size, scratch, (size_t)without, NULL, NULL) < 0;
}

static ptrdiff_t encode(const uint8_t *src, size_t size, uint8_t *dst, size_t capacity, const int *options,
                        void *primed)
{
    (void)options;
    uint8_t filter = cfs_filter_choose(src, size, try_sample, primed);
    if (filter == CFS_FILTER_NONE)
        return put_payload(filter, src, size, dst, capacity, primed);
    uint8_t *filtered = malloc(size + size / 2);
    if (!filtered)
        return CFS_NO_MEMORY;
    cfs_filter_apply(filter, src, filtered, size);
    bool pays = filter == CFS_FILTER_X86 || !breaks_repeats(src, filtered, size, filtered + size);
    ptrdiff_t length = pays ? put_payload(filter, filtered, size, dst, capacity, primed)
                            : put_payload(CFS_FILTER_NONE, src, size, dst, capacity, primed);
    free(filtered);
    return length;
}

static int decode(const uint8_t *src, size_t length, uint8_t *dst, size_t size, void *primed)
{
    bit_reader in = bit_reader_at(src, length);
    uint8_t filter = bits_get(&in, 1) ? (uint8_t)bits_get(&in, LZH_FILTER_BITS) : CFS_FILTER_NONE;
    int status = cfs_filter_valid(filter) ? lzh_get_sections(&in, dst, size, primed) : CFS_MALFORMED;
    if (status)
        return status;
    cfs_filter_undo(filter, dst, size);
    return bits_bytes_read(&in) == length ? 0 : CFS_MALFORMED;
}

/* Read the codes that `dictionary` starts with, or return false if it does not. */
static bool get_trained_codes(const uint8_t *dictionary, size_t size, lzh_codes *codes)
{
    bit_reader in = bit_reader_at(dictionary, size);
    if (bits_get(&in, LZH_MAGIC_BITS) != LZH_CODES_MAGIC)
        return false;
    lzh_flat_codes(codes);
    for (size_t code = 0; code < LZH_CODES; code++)
        if (lzh_get_change(&in, code, codes) == CFS_MALFORMED)
            return false;
    return !bits_overran(&in);
}

static void *prime(const uint8_t *dictionary, size_t size)
{
    lzh_primed *primed = malloc(sizeof *primed);
    if (!primed)
        return NULL;
    lz_primer_init(&primed->primer, dictionary, size);
    primed->trained = get_trained_codes(dictionary, size, &primed->codes);
    if (!primed->trained)
        lzh_flat_codes(&primed->codes);
    for (size_t code = 0; code < LZH_CODES; code++)
        huffman_build(&primed->tables[code], primed->codes.lengths[code], lzh_symbols(code));
    return primed;
}

static void release(void *primed)
{
    lz_primer_destroy(&((lzh_primed *)primed)->primer);
    free(primed);
}

const cfs_kernel cfs_lzh = {
    .name = "lzh",
    .id = 3,
    .summary = "an optimal parse in Huffman codes, for data at rest that is still read",
    .encode = encode,
    .decode = decode,
    .prime = prime,
    .release = release,
};
