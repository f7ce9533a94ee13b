// Follows the kernel source and its table KERNELS: the library's two functions, and the replay program.

static const Kernel& find_kernel(const std::string& name) {
    for (const Kernel& kernel : KERNELS)
        if (kernel.name == name) return kernel;
    std::abort();
}

extern "C" const char* signature_of(const char* name) { return find_kernel(name).signature.c_str(); }

extern "C" void launch_kernel(const char* name, unsigned blocks, unsigned threads, void** arguments) {
    const Kernel& kernel = find_kernel(name);
    launched = name, gridDim.x = blocks;
    run_grid(blocks, threads, [&] { kernel.call(arguments); });
}

#ifdef REAL_THREADS
// Replays recorded launches from stdin. Each array gets an allocation of exactly its size, so that the
// address sanitizer sees an overrun of one element.
int main() {
    char name[128];
    unsigned blocks, threads, count;
    while (std::scanf("%127s %u %u %u", name, &blocks, &threads, &count) == 4) {
        std::vector<std::unique_ptr<char[]>> memory(count);
        std::vector<void*> pointers(count), arguments(count);
        for (unsigned k = 0; k < count; k++) {
            size_t size;
            int is_array;
            if (std::scanf("%d %zu", &is_array, &size) != 2 || std::getchar() != ':') return 3;
            memory[k].reset(new char[size]);
            if (std::fread(pointers[k] = memory[k].get(), 1, size, stdin) != size) return 3;
            arguments[k] = is_array ? &pointers[k] : pointers[k];
        }
        launch_kernel(name, blocks, threads, arguments.data());
        std::puts(name);
    }
}
#endif
