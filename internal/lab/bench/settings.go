package main

import (
	"fmt"

	"libvirt.org/go/libvirtxml"
)

// measureGuestSettings moves a guest that has written 64 MiB of noise to a file, and removed it.
func measureGuestSettings(b *bench) {
	const litter = "head -c 64M /dev/urandom >/litter; sync; rm /litter; sync; fstrim /; sleep 8"
	b.addDebianBase()
	b.sh(b.A, `echo 'mode = "similar+zstd-2"' >/etc/handoff/handoff.toml; kill -HUP "$(cat /run/handoff.lab-pid)"`)
	fmt.Println("| setting | MB on the link |\n|---|--:|")
	for _, setting := range []struct {
		name string
		edit func(*libvirtxml.Domain)
	}{
		{"none", func(*libvirtxml.Domain) {}},
		{"discard", unmap},
		{"discard, and free page reporting", func(d *libvirtxml.Domain) {
			unmap(d)
			d.Devices.MemBalloon = &libvirtxml.DomainMemBalloon{Model: "virtio", FreePageReporting: "on"}
		}},
		{"discard, and init_on_free=1", func(d *libvirtxml.Domain) {
			unmap(d)
			d.OS.Cmdline += " init_on_free=1"
		}},
	} {
		spec := debianSpec()
		spec.Edit = setting.edit
		g := b.newGuest(spec)
		b.sh(b.A, `qemu-img create -q -f qcow2 -b "$2" -F raw "$1"; virsh create "$3"`, debianDisk, debianBase, g.XML)
		b.ask(g, b.A, litter)
		fmt.Printf("| %s | %.1f |\n", setting.name, float64(b.measure(g, b.A, viaHandoff(g, b.B, copyIncremental...), stockCap, nil).Bytes)/1e6)
		b.discard()
		g.Close()
	}
}

func unmap(d *libvirtxml.Domain) { d.Devices.Disks[0].Driver.Discard = "unmap" }
