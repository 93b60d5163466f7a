/* Digram coding: byte values that the text does not need stand for common pairs of bytes. After Snyderman and
 * Hunt, as told in Bell, Witten and Cleary, "Modeling for Text Compression".
 *
 * Their pairs are fixed, for English in an alphabet with codes to spare. A block may use any byte, so here
 * the payload lists its own pairs, under the values that the block lacks. */
#include "frame.h"

enum {
    PAIRS = BYTE_VALUES * BYTE_VALUES,
    ENTRY_SIZE = 3, /* a code and its pair */
    ROUNDS = 8,     /* pairs are chosen a few at a time, as "th" takes most of the uses of "he" */
};

typedef struct {
    uint16_t code_of[PAIRS]; /* plus 1; 0 for a pair that has none */
    uint32_t counts[PAIRS];
} pair_table;

static unsigned pair_at(const uint8_t *text)
{
    return (unsigned)text[0] << 8 | text[1];
}

/* Count the pairs of bytes that the codes so far leave single. */
static void count_pairs(pair_table *table, const uint8_t *src, uint32_t size)
{
    memset(table->counts, 0, sizeof table->counts);
    for (uint32_t at = 0; at + 1 < size; at++)
        if (table->code_of[pair_at(src + at)])
            at++;
        else if (at + 2 == size || !table->code_of[pair_at(src + at + 1)])
            table->counts[pair_at(src + at)]++;
}

/* Give codes to the commonest pairs that repay an entry, and write the entries. Returns their number. */
static unsigned choose_pairs(pair_table *table, const uint8_t *src, uint32_t size, uint8_t *entries)
{
    bool is_used[BYTE_VALUES] = {false};
    uint16_t common[BYTE_VALUES / ROUNDS + 1];
    unsigned count = 0, code = 0;
    for (uint32_t at = 0; at < size; at++)
        is_used[src[at]] = true;
    for (unsigned round = 0, found = 1; round < ROUNDS && found && code < BYTE_VALUES; round++) {
        count_pairs(table, src, size);
        found = 0;
        for (unsigned pair = 0; pair < PAIRS; pair++) {
            if (table->counts[pair] <= ENTRY_SIZE)
                continue;
            unsigned rank = found;
            for (; rank && table->counts[common[rank - 1]] < table->counts[pair]; rank--)
                common[rank] = common[rank - 1];
            common[rank] = (uint16_t)pair;
            found += found < BYTE_VALUES / ROUNDS;
        }
        for (unsigned rank = 0; rank < found && code < BYTE_VALUES; code++)
            if (!is_used[code]) {
                unsigned pair = common[rank++];
                table->code_of[pair] = (uint16_t)(code + 1);
                memcpy(entries + ENTRY_SIZE * count++, (uint8_t[]){code, pair >> 8, pair}, ENTRY_SIZE);
            }
    }
    return count;
}

static ptrdiff_t encode(paper_job *job, const uint8_t *src, uint8_t *dst, size_t capacity)
{
    pair_table *table = paper_allocate(job, 1, sizeof *table);
    if (!table)
        return CFS_NO_MEMORY;
    uint8_t entries[ENTRY_SIZE * BYTE_VALUES];
    unsigned count = choose_pairs(table, src, job->size, entries);
    size_t length = 1 + ENTRY_SIZE * count;
    if (length > capacity)
        return CFS_NO_ROOM;
    dst[0] = (uint8_t)count;
    memcpy(dst + 1, entries, length - 1);
    for (uint32_t at = 0; at < job->size; length++) {
        if (length == capacity)
            return CFS_NO_ROOM;
        unsigned code = at + 1 < job->size ? table->code_of[pair_at(src + at)] : 0;
        dst[length] = code ? (uint8_t)(code - 1) : src[at];
        at += code ? 2 : 1;
    }
    return (ptrdiff_t)length;
}

static int decode(paper_job *job, const uint8_t *src, size_t length, uint8_t *dst)
{
    const uint8_t *pair_of[BYTE_VALUES] = {NULL};
    if (!length || 1 + ENTRY_SIZE * (size_t)src[0] > length)
        return CFS_MALFORMED;
    const uint8_t *next = src + 1;
    for (unsigned i = 0; i < src[0]; i++, next += ENTRY_SIZE)
        pair_of[next[0]] = next + 1;
    uint32_t at = 0;
    for (; next < src + length; next++) {
        uint32_t bytes = pair_of[*next] ? 2 : 1;
        if (bytes > job->size - at)
            return CFS_MALFORMED;
        memcpy(dst + at, pair_of[*next] ? pair_of[*next] : next, bytes);
        at += bytes;
    }
    return at == job->size ? 0 : CFS_MALFORMED;
}

PAPER_KERNEL(cfs_paper_digm, 0, .name = "digm", .id = 47,
             .summary = "spare byte values stand for common pairs (Snyderman and Hunt)");
