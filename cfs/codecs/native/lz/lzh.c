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

/* Put in force the codes that `dictionary` starts with, or else flat ones. */
static void set_codes(lzh_primed *primed, const uint8_t *dictionary, size_t size)
{
    primed->trained = size && get_trained_codes(dictionary, size, &primed->codes);
    if (!primed->trained)
        lzh_flat_codes(&primed->codes);
    for (size_t code = 0; code < LZH_CODES; code++)
        huffman_build(&primed->tables[code], primed->codes.lengths[code], lzh_symbols(code));
}

static void *prime(const uint8_t *dictionary, size_t size)
{
    lzh_primed *primed = malloc(sizeof *primed);
    if (!primed)
        return NULL;
    lz_primer_init(&primed->primer, dictionary, size);
    set_codes(primed, dictionary, size);
    return primed;
}

static void release(void *primed)
{
    lz_primer_destroy(&((lzh_primed *)primed)->primer);
    free(primed);
}

/* A text taken apart: its gaps are coded as one block, with the rest as its dictionary. */
typedef struct {
    lzh_primed *primed;
    uint8_t *bytes, *gaps; /* the dictionary, and after it the gaps */
    size_t size;           /* of the gaps */
} parted_text;

/* Of a trained dictionary, the codes stay in force. Only its end, the most useful part, goes before the
 * known bytes, since the encoder must index it anew each time. */
static bool part_text(parted_text *parted, cfs_text text, const lzh_primed *trained)
{
    enum { KEPT_A_BYTE = 32 };
    size_t size = 0;
    for (size_t at = 0; at < text.size; at++)
        size += !text.known[at];
    lz_dictionary dictionary = trained ? trained->primer.dictionary : (lz_dictionary){0};
    size_t kept = min_size(dictionary.size, KEPT_A_BYTE * size), total = kept + text.size - size;
    uint8_t *bytes = malloc(kept + text.size);
    lzh_primed *primed = bytes ? malloc(sizeof *primed) : NULL;
    if (!primed) {
        free(bytes);
        return false;
    }
    if (trained) {
        memcpy(bytes, dictionary.bytes + dictionary.size - kept, kept);
        primed->trained = trained->trained;
        primed->codes = trained->codes;
        memcpy(primed->tables, trained->tables, sizeof primed->tables);
    } else {
        set_codes(primed, NULL, 0);
    }
    uint8_t *next = bytes + kept, *gap = bytes + total;
    for (size_t at = 0; at < text.size; at++)
        *(text.known[at] ? next++ : gap++) = text.bytes[at];
    size_t used = min_size(total, CFS_MAX_DICTIONARY);
    lz_primer_init(&primed->primer, bytes + total - used, used);
    *parted = (parted_text){primed, bytes, bytes + total, size};
    return true;
}

static ptrdiff_t encode_gaps(cfs_text text, uint8_t *dst, size_t capacity, void *trained)
{
    parted_text parted;
    if (!part_text(&parted, text, trained))
        return CFS_NO_MEMORY;
    ptrdiff_t length = put_payload(CFS_FILTER_NONE, parted.gaps, parted.size, dst, capacity, parted.primed);
    release(parted.primed);
    free(parted.bytes);
    return length;
}

static int decode_gaps(const uint8_t *src, size_t length, cfs_text text, void *trained)
{
    parted_text parted;
    if (!part_text(&parted, text, trained))
        return CFS_NO_MEMORY;
    int status = decode(src, length, parted.gaps, parted.size, parted.primed);
    for (size_t at = 0, gap = 0; !status && at < text.size; at++)
        if (!text.known[at])
            text.bytes[at] = parted.gaps[gap++];
    release(parted.primed);
    free(parted.bytes);
    return status;
}

const cfs_kernel cfs_lzh = {
    .name = "lzh",
    .id = 3,
    .summary = "an optimal parse in Huffman codes, for data at rest that is still read",
    .encode = encode,
    .decode = decode,
    .prime = prime,
    .release = release,
    .encode_gaps = encode_gaps,
    .decode_gaps = decode_gaps,
};
