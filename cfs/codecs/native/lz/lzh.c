/* `lzh`: an optimal parse in canonical Huffman codes. */
#include "lzh.h"

#include <stdlib.h>

static ptrdiff_t encode(const uint8_t *src, size_t size, uint8_t *dst, size_t capacity, const int *options,
                        void *primed)
{
    (void)options;
    bit_writer out = bit_writer_at(dst, capacity);
    bits_put(&out, 0, 1);
    int status = lzh_put_sections(&out, src, size, primed);
    return status ? status : bits_finish(&out);
}

static int decode(const uint8_t *src, size_t length, uint8_t *dst, size_t size, void *primed)
{
    bit_reader in = bit_reader_at(src, length);
    if (bits_get(&in, 1))
        return CFS_MALFORMED;
    int status = lzh_get_sections(&in, dst, size, primed);
    return status ? status : bits_bytes_read(&in) == length ? 0 : CFS_MALFORMED;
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
