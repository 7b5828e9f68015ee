// Without KVM, QEMU sees a guest's write only while the page's TLB entry asks for that. A migration
// that marks a page clean can leave the entry as it was, and later writes then never travel.
// Preloaded into QEMU, this empties each TLB after pages are marked clean and before they are read.

// QEMU installs no headers, but exports these for its modules. They are alike from 7.2 to 11.1.
struct cpu;
struct notifier {
	void *callback;
	void *links[2];
};
void qemu_add_machine_init_done_notifier(struct notifier *);
void precopy_add_notifier(struct notifier *);
struct cpu *qemu_get_cpu(int index);
void run_on_cpu(struct cpu *, void (*work)(struct cpu *, void *), void *argument);
void tlb_flush(struct cpu *);

enum { after_bitmap_sync = 2, most_cpus = 288 };

static void flush_own_tlb(struct cpu *cpu, void *unused)
{
	tlb_flush(cpu);
}

// A vCPU does the work itself, between two blocks of the guest's code, so no write can race with it.
static int on_migration_step(struct notifier *self, const int *step)
{
	if (*step != after_bitmap_sync)
		return 0;
	for (int index = 0; index < most_cpus; index++) {
		struct cpu *cpu = qemu_get_cpu(index);
		if (cpu)
			run_on_cpu(cpu, flush_own_tlb, 0);
	}
	return 0;
}

static void watch_migrations(struct notifier *self, void *unused)
{
	static struct notifier step = {.callback = on_migration_step};
	precopy_add_notifier(&step);
}

// QEMU empties its list of migration notifiers as it starts, so ours is added after that.
__attribute__((constructor)) static void await_machine(void)
{
	static struct notifier ready = {.callback = watch_migrations};
	qemu_add_machine_init_done_notifier(&ready);
}
