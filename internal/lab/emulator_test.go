package lab_test

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"testing"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/lab"
	"handoff/internal/lab/pattern"
)

// Damage that the lab finds after a handoff is Handoff's only if QEMU alone does none.
func TestEmulatorLosesNoWrite(t *testing.T) {
	const memoryMiB = 128
	moves := 1
	if os.Getenv("HANDOFF_FULL") != "" {
		moves = 4
	}
	l := start(t, lab.Options{})
	g, err := l.NewGuest(lab.Spec{
		Name: "g", MemoryMiB: memoryMiB,
		Workload: &lab.Workload{MemoryMiB: 8, HotKiB: 256, MemoryRate: 2000},
		Edit:     keepMemoryInFile,
	})
	must(t, err)
	defer g.Close()
	virsh := func(h *lab.Host, args ...string) {
		t.Helper()
		_, err := h.Virsh(args...)
		must(t, err)
	}
	virsh(l.A, "create", g.XML)
	must(t, g.Verify(l.A))

	from := l.A
	for range moves {
		to := l.Other(from)
		left := openMemory(t, from)
		// Writes get lost between passes, so this asks for many.
		virsh(from, "migrate-setmaxdowntime", "g", "1")
		virsh(from, "migrate", "--live", "--suspend", "--timeout", "2", "--timeout-suspend", "g", to.StockURI(), "tcp://"+to.Address)
		if stale := countDifferentPages(t, left, openMemory(t, to), memoryMiB<<20); stale > 0 {
			t.Fatalf("%d pages arrived stale", stale)
		}
		virsh(to, "resume", "g")
		must(t, g.Verify(to))
		from = to
	}
}

func keepMemoryInFile(domain *libvirtxml.Domain) {
	domain.MemoryBacking = &libvirtxml.DomainMemoryBacking{
		MemorySource: &libvirtxml.DomainMemorySource{Type: "file"},
		MemoryAccess: &libvirtxml.DomainMemoryAccess{Mode: "shared"},
	}
}

// openMemory returns the RAM of the host's one guest, which stays readable when its QEMU has gone.
func openMemory(t *testing.T, h *lab.Host) *os.File {
	t.Helper()
	paths, err := filepath.Glob(h.Path("/var/lib/libvirt/qemu/ram/*/pc.ram"))
	must(t, err)
	if len(paths) != 1 {
		t.Fatalf("%s has RAM in %q, want one file", h.Name, paths)
	}
	file, err := os.Open(paths[0])
	must(t, err)
	t.Cleanup(func() { file.Close() })
	return file
}

func countDifferentPages(t *testing.T, a, b io.ReaderAt, size int64) (count int) {
	t.Helper()
	var pageA, pageB [pattern.PageSize]byte
	for offset := int64(0); offset < size; offset += pattern.PageSize {
		_, err := a.ReadAt(pageA[:], offset)
		must(t, err)
		_, err = b.ReadAt(pageB[:], offset)
		must(t, err)
		if !bytes.Equal(pageA[:], pageB[:]) {
			count++
		}
	}
	return count
}
