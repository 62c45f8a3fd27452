"""Control of PDEs that are not built in, beside a sample average."""
