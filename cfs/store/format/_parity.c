/* The Python module around galois.h. Its contract is in _parity.pyi. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "galois.h"

enum { MOST_ROWS = 256 }; /* a code over bytes has no more shards */

static gf_path paths[GF_MOST_PATHS];
static int path_count;

static PyObject *sums_of(const Py_buffer *matrix, Py_ssize_t columns, const Py_buffer *shards, int path)
{
    if (columns < 1 || matrix->len % columns || matrix->len / columns > MOST_ROWS || shards->len % columns)
        return PyErr_Format(PyExc_ValueError, "a matrix of %zd bytes and shards of %zd bytes don't make %zd columns",
                            matrix->len, shards->len, columns);
    if (path < 0 || path >= path_count)
        return PyErr_Format(PyExc_ValueError, "this processor has no path %d", path);

    Py_ssize_t rows = matrix->len / columns, size = shards->len / columns;
    uint8_t *sums[MOST_ROWS];
    PyObject *list = PyList_New(rows);
    if (!list)
        return NULL;
    for (Py_ssize_t row = 0; row < rows; row++) {
        PyObject *sum = PyBytes_FromStringAndSize(NULL, size);
        if (!sum) {
            Py_DECREF(list);
            return NULL;
        }
        PyList_SET_ITEM(list, row, sum);
        sums[row] = (uint8_t *)PyBytes_AS_STRING(sum);
    }
    Py_BEGIN_ALLOW_THREADS
    gf_multiply(paths[path], matrix->buf, (size_t)rows, (size_t)columns, shards->buf, (size_t)size, sums);
    Py_END_ALLOW_THREADS
    return list;
}

static PyObject *multiply(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    Py_buffer matrix, shards;
    Py_ssize_t columns;
    int path = 0;
    if (!PyArg_ParseTuple(arguments, "y*ny*|i", &matrix, &columns, &shards, &path))
        return NULL;
    PyObject *sums = sums_of(&matrix, columns, &shards, path);
    PyBuffer_Release(&matrix);
    PyBuffer_Release(&shards);
    return sums;
}

static PyObject *products(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    unsigned char factor;
    if (!PyArg_ParseTuple(arguments, "b", &factor))
        return NULL;
    return PyBytes_FromStringAndSize((const char *)gf_products[factor], sizeof gf_products[factor]);
}

static PyObject *path_names(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments))
{
    PyObject *names = PyList_New(path_count);
    for (int path = 0; names && path < path_count; path++) {
        PyObject *name = PyUnicode_FromString(paths[path].name);
        if (name)
            PyList_SET_ITEM(names, path, name);
        else
            Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef methods[] = {
    {"multiply", multiply, METH_VARARGS, NULL},
    {"products", products, METH_VARARGS, NULL},
    {"paths", path_names, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_parity", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__parity(void)
{
    path_count = gf_start(paths);
    return PyModule_Create(&definition);
}
