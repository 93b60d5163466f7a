/* Min-hash samples of blocks (Broder, "On the resemblance and containment of documents"), and a lossy table
 * from the first few of each to the blocks that have them. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

enum { MOST_FEATURES = 1024, SKETCH_WIDTH = 3, WAYS = 8, CHECK_BITS = 8 };
enum { ROLL = 3, WINDOW = 64 / ROLL + 1 }; /* a byte leaves the rolling hash after so many others */

#define GOLDEN UINT64_C(0x9E3779B97F4A7C15)

static uint64_t scattered[256];

static inline uint64_t scatter(uint64_t value)
{
    value = (value ^ value >> 32) * GOLDEN;
    return value ^ value >> 29;
}

static int ascending(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) - (*(const uint64_t *)a < *(const uint64_t *)b);
}

/* Keep the `most` least of some hashes, in order and once each, and return how many they are. */
static size_t keep_least(uint64_t *hashes, size_t count, size_t most)
{
    size_t kept = 0;
    qsort(hashes, count, sizeof *hashes, ascending);
    for (size_t i = 0; i < count && kept < most; i++)
        if (!kept || hashes[i] != hashes[kept - 1])
            hashes[kept++] = hashes[i];
    return kept;
}

/* Gather the least hashes of a block's windows among those below `bound`. */
static size_t gather(const uint8_t *data, size_t size, uint64_t bound, uint64_t *hashes, size_t most)
{
    uint64_t rolling = 0, recent[256] = {0};
    size_t count = 0;
    for (size_t at = 0; at < size; at++) {
        rolling = (rolling << ROLL) + scattered[data[at]];
        uint64_t hash = scatter(rolling);
        if (hash >= bound || at + 1 < WINDOW || recent[hash & 255] == hash)
            continue;
        recent[hash & 255] = hashes[count++] = hash;
        if (count == 2 * most && (count = keep_least(hashes, count, most)) == most)
            bound = hashes[most - 1];
    }
    return keep_least(hashes, count, most);
}

static PyObject *features(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer data;
    unsigned short most;
    if (!PyArg_ParseTuple(args, "y*H", &data, &most))
        return NULL;
    uint64_t hashes[2 * MOST_FEATURES];
    uint8_t out[4 * MOST_FEATURES];
    size_t count = 0, size = (size_t)data.len;
    most = most < MOST_FEATURES ? most : MOST_FEATURES;
    Py_BEGIN_ALLOW_THREADS
    /* A guess at the bound spares most of the sorting. It is too low for a block that repeats itself much. */
    if (most && size > 2u * most)
        count = gather(data.buf, size, UINT64_MAX / size * 2 * most, hashes, most);
    if (count < most)
        count = gather(data.buf, size, UINT64_MAX, hashes, most);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&data);
    for (size_t i = 0; i < 4 * count; i++)
        out[i] = (uint8_t)(hashes[i / 4] >> 8 * (i % 4));
    return PyBytes_FromStringAndSize((const char *)out, (Py_ssize_t)(4 * count));
}

/* The table is buckets of WAYS slots. A slot has a block's number above a few check bits, or is 0. */
static uint32_t *bucket_of(const Py_buffer *table, const uint8_t *feature, uint32_t *check)
{
    uint64_t hash = scatter((uint64_t)(feature[0] | feature[1] << 8 | feature[2] << 16) * GOLDEN);
    *check = hash & ((1 << CHECK_BITS) - 1);
    return (uint32_t *)table->buf + (hash >> CHECK_BITS) % ((size_t)table->len / sizeof(uint32_t[WAYS])) * WAYS;
}

static int is_table(Py_buffer *table)
{
    if ((size_t)table->len >= sizeof(uint32_t[WAYS]) && (uintptr_t)table->buf % sizeof(uint32_t) == 0)
        return 1;
    PyBuffer_Release(table);
    PyErr_SetString(PyExc_ValueError, "a table is an array of at least one bucket");
    return 0;
}

static PyObject *enter(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer table;
    const uint8_t *sketch;
    Py_ssize_t size;
    unsigned number;
    if (!PyArg_ParseTuple(args, "w*y#I", &table, &sketch, &size, &number) || !is_table(&table))
        return NULL;
    for (Py_ssize_t at = 0; at + SKETCH_WIDTH <= size; at += SKETCH_WIDTH) {
        uint32_t check, *bucket = bucket_of(&table, sketch + at, &check);
        memmove(bucket + 1, bucket, sizeof(uint32_t[WAYS - 1])); /* the oldest falls out */
        bucket[0] = number << CHECK_BITS | check;
    }
    PyBuffer_Release(&table);
    Py_RETURN_NONE;
}

static PyObject *look_up(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer table;
    const uint8_t *sketch;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y*y#", &table, &sketch, &size) || !is_table(&table))
        return NULL;
    PyObject *numbers = PyList_New(0);
    for (Py_ssize_t at = 0; at + SKETCH_WIDTH <= size; at += SKETCH_WIDTH) {
        uint32_t check, *bucket = bucket_of(&table, sketch + at, &check);
        for (int way = 0; numbers && way < WAYS && bucket[way]; way++) {
            if ((bucket[way] & ((1 << CHECK_BITS) - 1)) != check)
                continue;
            PyObject *number = PyLong_FromUnsignedLong(bucket[way] >> CHECK_BITS);
            if (!number || PyList_Append(numbers, number))
                Py_CLEAR(numbers);
            Py_XDECREF(number);
        }
    }
    PyBuffer_Release(&table);
    return numbers;
}

static PyMethodDef methods[] = {
    {"features", features, METH_VARARGS, NULL},
    {"enter", enter, METH_VARARGS, NULL},
    {"look_up", look_up, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "cfs.recompress.similar._sketch",
                                        .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__sketch(void)
{
    for (uint64_t byte = 0; byte < 256; byte++)
        scattered[byte] = scatter(scatter((byte + 1) * GOLDEN));
    return PyModule_Create(&definition);
}
