/* DAFC: order 0, with order-1 contexts for the first few bytes to become common, and a mode for runs.
 * Langdon and Rissanen's method, as told in Bell, Witten and Cleary, "Modeling for Text Compression". */
#include "counts.h"

enum { CONTEXTS, THRESHOLD };

/* Contexts below BYTE_VALUES are of order 1. Those from RUNS on say whether a run of each byte goes on. */
enum { ORDER_0 = BYTE_VALUES, RUNS, ALL_CONTEXTS = RUNS + BYTE_VALUES };

static int code_block(paper_job *job, symbol_coder *coder)
{
    uint32_t most = smaller(3 * job->size, ((uint32_t)job->options[CONTEXTS] + 2) * BYTE_VALUES);
    count_model model = count_model_for(job, METHOD_A, ALL_CONTEXTS, most);
    if (job->out_of_memory)
        return CFS_NO_MEMORY;
    int seen[BYTE_VALUES] = {0}, vacancies = job->options[CONTEXTS] - 1; /* order 0 is one of them */
    bool is_context[BYTE_VALUES] = {false}, in_run = false;
    uint8_t previous = 0;
    for (uint32_t at = 0; at < job->size && !is_spent(coder); at++) {
        uint8_t byte = byte_to_code(coder, at);
        if (in_run && code_and_count(coder, &model, RUNS + previous, byte == previous, 2))
            byte = previous;
        else if (is_context[previous])
            byte = code_byte_blended(coder, &model, previous, ORDER_0, byte);
        else
            byte = (uint8_t)code_and_count(coder, &model, ORDER_0, byte, BYTE_VALUES);
        byte_was_coded(coder, at, byte);
        if (++seen[byte] == job->options[THRESHOLD] && vacancies) {
            is_context[byte] = true;
            vacancies--;
        }
        in_run = at && byte == previous;
        previous = byte;
    }
    return 0;
}

CODE_BY_MODEL(code_block)

PAPER_KERNEL(cfs_paper_dafc, 0, .name = "dafc", .id = 49,
             .summary = "order 0, order 1 after common bytes, and runs (Langdon and Rissanen)",
             .options = {[CONTEXTS] = {"contexts", 32, 1, 257}, [THRESHOLD] = {"threshold", 50, 1, 65535}});
