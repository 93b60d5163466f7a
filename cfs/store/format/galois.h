/* A matrix times a list of shards, in GF(2^8) with the polynomial 0x11D.
 *
 * Multiplying by a constant is linear, so a byte's product is the XOR of the products of its two halves. Each half
 * has 16 values, which is what one shuffle instruction can look up.
 *
 * Nothing here needs Python, so it can be built and run alone for another processor.
 */
#ifndef CFS_GALOIS_H
#define CFS_GALOIS_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

enum {
    GF_POLYNOMIAL = 0x11D,
    GF_TILE = 4096, /* bytes of each shard taken at a time */
    GF_GROUP = 4,   /* sums made at a time: their tiles stay in the nearest cache */
    GF_MOST_PATHS = 4,
};

static uint8_t gf_products[256][256];
static uint8_t gf_high_products[256][16]; /* with 0x00, 0x10, ... 0xF0 */

/* Adds `factor` times each of `size` bytes of `shard` to `sum`. */
typedef void gf_add_product(uint8_t *restrict sum, const uint8_t *restrict shard, size_t size, uint8_t factor);

typedef struct {
    const char *name;
    gf_add_product *add_product;
} gf_path;

static void gf_add_portable(uint8_t *restrict sum, const uint8_t *restrict shard, size_t size, uint8_t factor)
{
    const uint8_t *products = gf_products[factor];
    for (size_t at = 0; at < size; at++)
        sum[at] ^= products[shard[at]];
}

#if defined(__x86_64__)

__attribute__((target("ssse3"))) static void gf_add_ssse3(uint8_t *restrict sum, const uint8_t *restrict shard,
                                                          size_t size, uint8_t factor)
{
    const __m128i low = _mm_loadu_si128((const __m128i *)gf_products[factor]);
    const __m128i high = _mm_loadu_si128((const __m128i *)gf_high_products[factor]);
    const __m128i half = _mm_set1_epi8(15);
    size_t at = 0;
    for (; at + 16 <= size; at += 16) {
        __m128i bytes = _mm_loadu_si128((const __m128i *)(shard + at));
        __m128i product = _mm_shuffle_epi8(low, bytes & half) ^ _mm_shuffle_epi8(high, _mm_srli_epi64(bytes, 4) & half);
        _mm_storeu_si128((__m128i *)(sum + at), product ^ _mm_loadu_si128((const __m128i *)(sum + at)));
    }
    gf_add_portable(sum + at, shard + at, size - at, factor);
}

__attribute__((target("avx2"))) static void gf_add_avx2(uint8_t *restrict sum, const uint8_t *restrict shard,
                                                        size_t size, uint8_t factor)
{
    const __m256i low = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)gf_products[factor]));
    const __m256i high = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)gf_high_products[factor]));
    const __m256i half = _mm256_set1_epi8(15);
    size_t at = 0;
    for (; at + 32 <= size; at += 32) {
        __m256i bytes = _mm256_loadu_si256((const __m256i *)(shard + at));
        __m256i product =
            _mm256_shuffle_epi8(low, bytes & half) ^ _mm256_shuffle_epi8(high, _mm256_srli_epi64(bytes, 4) & half);
        _mm256_storeu_si256((__m256i *)(sum + at), product ^ _mm256_loadu_si256((const __m256i *)(sum + at)));
    }
    gf_add_portable(sum + at, shard + at, size - at, factor);
}

/* GFNI multiplies each byte by a matrix of 8 by 8 bits, which can stand for any factor. */
static uint64_t gf_bit_matrices[256];

static uint64_t gf_bit_matrix(unsigned factor)
{
    uint64_t matrix = 0;
    for (unsigned from = 0; from < 8; from++)
        for (unsigned to = 0; to < 8; to++)
            matrix |= (uint64_t)(gf_products[factor][1 << from] >> to & 1) << (8 * (7 - to) + from);
    return matrix;
}

__attribute__((target("avx512bw,gfni"))) static void gf_add_gfni(uint8_t *restrict sum, const uint8_t *restrict shard,
                                                                 size_t size, uint8_t factor)
{
    const __m512i matrix = _mm512_set1_epi64((long long)gf_bit_matrices[factor]);
    size_t at = 0;
#pragma GCC unroll 4
    for (; at + 64 <= size; at += 64) {
        __m512i product = _mm512_gf2p8affine_epi64_epi8(_mm512_loadu_si512(shard + at), matrix, 0);
        _mm512_storeu_si512(sum + at, product ^ _mm512_loadu_si512(sum + at));
    }
    gf_add_portable(sum + at, shard + at, size - at, factor);
}

#elif defined(__aarch64__)

static void gf_add_neon(uint8_t *restrict sum, const uint8_t *restrict shard, size_t size, uint8_t factor)
{
    const uint8x16_t low = vld1q_u8(gf_products[factor]), high = vld1q_u8(gf_high_products[factor]);
    const uint8x16_t half = vdupq_n_u8(15);
    size_t at = 0;
    for (; at + 16 <= size; at += 16) {
        uint8x16_t bytes = vld1q_u8(shard + at);
        uint8x16_t product = veorq_u8(vqtbl1q_u8(low, vandq_u8(bytes, half)), vqtbl1q_u8(high, vshrq_n_u8(bytes, 4)));
        vst1q_u8(sum + at, veorq_u8(product, vld1q_u8(sum + at)));
    }
    gf_add_portable(sum + at, shard + at, size - at, factor);
}

#endif

/* Fills the tables, and lists the paths that this processor can run, quickest first. Returns how many there are. */
static int gf_start(gf_path paths[GF_MOST_PATHS])
{
    for (unsigned factor = 0; factor < 256; factor++) {
        uint8_t *products = gf_products[factor];
        for (unsigned byte = 1; byte < 256; byte++) {
            unsigned doubled = products[byte / 2] * 2u;
            products[byte] = (uint8_t)(doubled ^ (doubled > 255 ? GF_POLYNOMIAL : 0) ^ (byte & 1 ? factor : 0));
        }
        for (unsigned half = 0; half < 16; half++)
            gf_high_products[factor][half] = products[half << 4];
    }

    int count = 0;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("gfni")) {
        for (unsigned factor = 0; factor < 256; factor++)
            gf_bit_matrices[factor] = gf_bit_matrix(factor);
        paths[count++] = (gf_path){"gfni", gf_add_gfni};
    }
    if (__builtin_cpu_supports("avx2"))
        paths[count++] = (gf_path){"avx2", gf_add_avx2};
    if (__builtin_cpu_supports("ssse3"))
        paths[count++] = (gf_path){"ssse3", gf_add_ssse3};
#elif defined(__aarch64__)
    paths[count++] = (gf_path){"neon", gf_add_neon};
#endif
    paths[count++] = (gf_path){"portable", gf_add_portable};
    return count;
}

/* `matrix` has `rows` rows of `columns` factors, and `shards` has `columns` shards of `size` bytes, end to end.
 * Each of the `rows` buffers in `sums` gets the `size` bytes of its row's sum of products. */
static void gf_multiply(gf_path path, const uint8_t *matrix, size_t rows, size_t columns, const uint8_t *shards,
                        size_t size, uint8_t *const *sums)
{
    _Alignas(64) uint8_t tiles[GF_GROUP][GF_TILE]; /* a store that spans two cache lines takes twice as long */
    for (size_t start = 0; start < size; start += GF_TILE) {
        size_t length = size - start < GF_TILE ? size - start : GF_TILE;
        for (size_t first = 0; first < rows; first += GF_GROUP) {
            size_t count = rows - first < GF_GROUP ? rows - first : GF_GROUP;
            memset(tiles, 0, count * GF_TILE);
            for (size_t column = 0; column < columns; column++)
                for (size_t row = 0; row < count; row++)
                    path.add_product(tiles[row], shards + column * size + start, length,
                                     matrix[(first + row) * columns + column]);
            for (size_t row = 0; row < count; row++)
                memcpy(sums[first + row] + start, tiles[row], length);
        }
    }
}

#endif
