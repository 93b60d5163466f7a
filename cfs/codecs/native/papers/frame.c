#include "frame.h"

#include <stdlib.h>

union allocation {
    union allocation *next;
    max_align_t alignment; /* for the array that follows */
};

void *paper_allocate(paper_job *job, size_t count, size_t item_size)
{
    union allocation *head = calloc(1, sizeof *head + count * item_size);
    if (!head) {
        job->out_of_memory = true;
        return NULL;
    }
    head->next = job->allocations;
    job->allocations = head;
    return head + 1;
}

static void free_allocations(paper_job *job)
{
    for (union allocation *head = job->allocations, *next; head; head = next) {
        next = head->next;
        free(head);
    }
}

ptrdiff_t paper_encode(const cfs_kernel *kernel, paper_encoder *encode, int variant, const uint8_t *src,
                       size_t size, uint8_t *dst, size_t capacity, const int *options)
{
    paper_job job = {.variant = variant, .size = (uint32_t)size};
    bit_writer out = bit_writer_at(dst, capacity);
    for (int i = 0; kernel->options[i].name; i++) {
        job.options[i] = options[i];
        put_gamma(&out, (uint32_t)options[i] + 1);
    }
    ptrdiff_t header = bits_finish(&out);
    if (header < 0)
        return header;
    ptrdiff_t body = encode(&job, src, dst + header, capacity - (size_t)header);
    free_allocations(&job);
    return body < 0 ? body : header + body;
}

int paper_decode(const cfs_kernel *kernel, paper_decoder *decode, int variant, const uint8_t *src,
                 size_t length, uint8_t *dst, size_t size)
{
    paper_job job = {.variant = variant, .size = (uint32_t)size};
    bit_reader in = bit_reader_at(src, length);
    for (int i = 0; kernel->options[i].name; i++) {
        int64_t value = get_gamma(&in) - 1;
        if (bits_overran(&in) || value < kernel->options[i].least || value > kernel->options[i].most)
            return CFS_MALFORMED;
        job.options[i] = (int)value;
    }
    size_t header = bits_bytes_read(&in);
    int status = decode(&job, src + header, length - header, dst);
    free_allocations(&job);
    return status;
}
