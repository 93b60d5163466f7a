/* ADSM: a byte's rank by frequency among those that have followed the byte before, coded at order 0.
 * Abramson's method, as told in Bell, Witten and Cleary, "Modeling for Text Compression". */
#include "counts.h"

/* The bytes that may follow one byte, the most frequent first. */
typedef struct {
    uint8_t bytes[BYTE_VALUES];
    uint32_t counts[BYTE_VALUES];
} ranking;

/* Count the byte at `rank`, and move it ahead of all that are now no more frequent. */
static void promote(ranking *list, uint32_t rank)
{
    uint8_t byte = list->bytes[rank];
    uint32_t count = list->counts[rank] + 1;
    for (; rank && list->counts[rank - 1] <= count; rank--) {
        list->bytes[rank] = list->bytes[rank - 1];
        list->counts[rank] = list->counts[rank - 1];
    }
    list->bytes[rank] = byte;
    list->counts[rank] = count;
}

static int code_block(paper_job *job, symbol_coder *coder)
{
    ranking *lists = paper_allocate(job, BYTE_VALUES, sizeof *lists), *list = lists;
    count_model ranks = count_model_for(job, METHOD_A, 1, BYTE_VALUES);
    if (job->out_of_memory)
        return CFS_NO_MEMORY;
    for (uint32_t i = 0; i < BYTE_VALUES * BYTE_VALUES; i++)
        lists[i / BYTE_VALUES].bytes[i % BYTE_VALUES] = (uint8_t)i;
    for (uint32_t at = 0; at < job->size && !is_spent(coder); at++) {
        const uint8_t *found = memchr(list->bytes, byte_to_code(coder, at), BYTE_VALUES);
        uint32_t rank = code_and_count(coder, &ranks, 0, (uint32_t)(found - list->bytes), BYTE_VALUES);
        uint8_t byte = list->bytes[rank];
        byte_was_coded(coder, at, byte);
        promote(list, rank);
        list = &lists[byte];
    }
    return 0;
}

CODE_BY_MODEL(code_block)

PAPER_KERNEL(cfs_paper_adsm, 0, .name = "adsm", .id = 50,
             .summary = "ranks by frequency at order 1, coded at order 0 (Abramson)");
