package main

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"time"

	"handoff/internal/lab"
)

const (
	debianDisk = lab.Images + "/guest.qcow2"
	debianBase = lab.Images + "/base.img"
	// warmUp lets a service reach its steady state, and its first writes reach the disk.
	warmUp = 10 * time.Second

	startWorkload = ". /workload; start >/dev/null; check"
)

// The built-in profile comes from another guest than these.
var workloads = []string{"compute", "recogniser", "memory", "database", "desktop"}

// idle is the base system, in another boot than its memory is from.
const idle = "idle"

// A snapshot is a workload at work, saved so that every run starts from the same state.
type snapshot struct {
	*lab.Guest
	workload     string
	disk, memory string
	// path is where the guest has its disk.
	path string
}

func (b *bench) machine(args ...string) {
	if out, err := exec.CommandContext(b.ctx, args[0], args[1:]...).CombinedOutput(); err != nil {
		b.must(fmt.Errorf("%s: %w: %s", args, err, out))
	}
}

func (b *bench) ask(g *lab.Guest, h *lab.Host, script string) {
	_, err := g.Ask(h, "sh "+script)
	b.must(err)
}

func debianSpec() lab.Spec {
	return lab.Spec{
		Name: "guest", MemoryMiB: 1024, Disks: []lab.Disk{{Path: debianDisk, Format: "qcow2"}},
		Workload: &lab.Workload{MemoryMiB: 1, HotKiB: 4, Debian: true},
	}
}

// boot starts Debian on a copy of an overlay, or on an empty one, and saves it after the script.
func (b *bench) boot(name, overlay, script string) snapshot {
	if overlay == "" {
		b.sh(b.A, `qemu-img create -q -f qcow2 -b "$2" -F raw "$1"`, debianDisk, debianBase)
	} else {
		b.machine("cp", overlay, b.A.Path(debianDisk))
		b.sh(b.A, `qemu-img rebase -u -b "$2" -F raw "$1"`, debianDisk, debianBase)
	}
	return b.startAndSave(debianSpec(), filepath.Join(b.Dir, name), script)
}

// startAndSave names the snapshot's files by adding to a path.
func (b *bench) startAndSave(spec lab.Spec, stem, script string) snapshot {
	s := snapshot{Guest: b.newGuest(spec), workload: filepath.Base(stem), disk: stem + ".qcow2", memory: stem + ".save", path: spec.Disks[0].Path}
	b.sh(b.A, `virsh create "$1"`, s.XML)
	b.ask(s.Guest, b.A, script)
	time.Sleep(warmUp)
	b.must(s.Verify(b.A))
	b.sh(b.A, `virsh save "$1" "$2"; mv "$3" "$4"`, s.Name, s.memory, s.path, s.disk)
	return s
}

// addDebianBase gives both hosts the base's disk, and its memory after a boot.
func (b *bench) addDebianBase() {
	for _, h := range b.Hosts() {
		b.machine("cp", "--sparse=always", lab.Cache("guests/base.img"), h.Path(debianBase))
	}
	base := b.boot("base", "", "python3 -c pass")
	defer base.Close()
	b.baseMemory = base.memory
	for _, h := range b.Hosts() {
		b.sh(h, `handoff base add debian --disk "$1" --memory "$2"`, debianBase, b.baseMemory)
	}
}

// prepare boots a workload the first time that it is needed.
func (b *bench) prepare(workload string) snapshot {
	if b.baseMemory == "" {
		b.addDebianBase()
	}
	if _, booted := b.snapshots[workload]; !booted && workload == idle {
		b.snapshots[workload] = b.boot(workload, "", "true")
	} else if !booted {
		b.snapshots[workload] = b.boot(workload, lab.Cache("guests/"+workload+".qcow2"), startWorkload)
	}
	return b.snapshots[workload]
}

// restore leaves the guest running on A, and nothing of it on B.
func (b *bench) restore(s snapshot) {
	b.sh(b.A, `cp "$1" "$2"; sync; virsh restore "$3"`, s.disk, s.path, s.memory)
	s.Forget()
	b.must(s.Verify(b.A))
}

func (b *bench) discard() {
	for _, h := range b.Hosts() {
		b.sh(h, `virsh destroy guest 2>/dev/null || true; rm -f "$1"`, debianDisk)
	}
}
