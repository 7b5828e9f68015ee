package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/lab"
	"handoff/internal/virt/domxml"
)

// measureAged moves the aged workload twice from one saved state. The mode is pinned, so the bytes need no slow link.
func measureAged(b *bench) {
	const target = 0.5
	b.addDebianBase()
	b.sh(b.A, `echo 'mode = "similar+zstd-2"' >/etc/handoff/handoff.toml; kill -HUP "$(cat /run/handoff.lab-pid)"`)
	b.machine("cp", lab.Cache("guests/aged.qcow2"), b.A.Path(debianDisk))
	b.sh(b.A, `qemu-img rebase -u -b "$2" -F raw "$1"`, debianDisk, debianBase)
	spec := debianSpec()
	spec.Edit = makeTrimmable
	aged := b.startAndSave(spec, filepath.Join(b.Dir, "aged"), startWorkload)
	defer aged.Close()

	plain := b.moveAged(aged)
	trimmed := b.moveAged(aged, "--trim")
	ratio := float64(trimmed.Bytes) / float64(plain.Bytes)
	fmt.Println("| work | figure | beside | target | result |\n|---|--:|--:|---|---|")
	verdict{
		work:   "`handoff move --trim` of an aged guest",
		figure: fmt.Sprintf("%s, %.2f of the bytes", megabytes(trimmed.Bytes), ratio),
		beside: "without: " + megabytes(plain.Bytes),
		target: "at most half",
		isMet:  ratio <= target && !plain.Capped && !trimmed.Capped,
	}.print()
}

func makeTrimmable(d *libvirtxml.Domain) {
	unmap(d)
	d.Devices.MemBalloon = &libvirtxml.DomainMemBalloon{Model: "virtio"}
	port := &libvirtxml.DomainChannelTargetVirtIO{Name: domxml.AgentChannel}
	d.Devices.Channels = append(d.Devices.Channels, libvirtxml.DomainChannel{
		Source: &libvirtxml.DomainChardevSource{UNIX: &libvirtxml.DomainChardevSourceUNIX{}},
		Target: &libvirtxml.DomainChannelTarget{VirtIO: port},
	})
}

// moveAged leaves neither host anything of the guest that would spare the next move bytes.
func (b *bench) moveAged(aged snapshot, flags ...string) result {
	b.restore(aged)
	abort := func() { b.sh(b.A, `handoff abort guest`) }
	moved := b.observe(aged.Guest, b.A, longestMove, nil, abort, func() error {
		said, err := b.A.Run("handoff", append([]string{"move", "guest", "b"}, flags...)...)
		fmt.Fprintln(os.Stderr, said)
		return err
	})
	b.ask(aged.Guest, b.B, ". /workload; check")
	b.discard()
	b.sh(b.B, `virsh undefine guest || true`)
	for _, h := range b.Hosts() {
		b.must(lab.Await(time.Minute, func() error {
			_, err := h.Run("handoff", "cache", "drop", "--all") // It is refused until the handoff has settled.
			return err
		}))
	}
	b.sh(b.A, `handoff forget guest`)
	return moved
}
