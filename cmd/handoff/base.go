package main

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"handoff/internal/configfile"
	"handoff/internal/owned"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/qemu"
	"handoff/reduce"
	"handoff/storage"
)

func baseCommand() *cobra.Command {
	remove := &cobra.Command{
		Use:   "remove NAME",
		Short: "Forget a base; the files that it was added from stay",
		Long: `Forget a base. The files that it was added from stay.

Handoff removes its own copies: the memory, and the disk of a base that was pushed
or made with --domain. Without them, overlays of that base cannot be applied here.`,
		Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			if err := configfile.CheckName(args[0]); err != nil {
				return err
			}
			return catalog().RemoveBase(args[0])
		},
	}
	list := listing(&cobra.Command{Use: "list", Short: "List the bases"}, listBases, printBases)
	return commandGroup("base", "Manage bases, the images that guests have much in common with",
		baseAddCommand(), basePushCommand(), list, remove)
}

type baseListing struct {
	Name     string            `json:"name"`
	Disk     string            `json:"disk"`
	DiskID   storage.ContentID `json:"disk_id"`
	MemoryID storage.ContentID `json:"memory_id,omitempty"`
}

func listBases() ([]baseListing, error) {
	bases, err := catalog().Bases()
	listings := []baseListing{}
	for _, base := range bases {
		entry := baseListing{Name: base.Name, Disk: base.Disk.Path, DiskID: base.Disk.ID}
		if base.Memory != nil {
			entry.MemoryID = base.Memory.ID
		}
		listings = append(listings, entry)
	}
	return listings, err
}

func printBases(w io.Writer, bases []baseListing) {
	row(w, "NAME", "DISK", "DISK ID", "MEMORY ID")
	for _, base := range bases {
		row(w, base.Name, base.Disk, shortID(base.DiskID), shortID(cmp.Or(base.MemoryID, "-")))
	}
}

func shortID(id storage.ContentID) string { return fmt.Sprintf("%.12s", id) }

// findBase returns nil for no name.
func findBase(name string) (*storage.Base, error) {
	if name == "" {
		return nil, nil
	}
	bases, err := catalog().Bases()
	if i := slices.IndexFunc(bases, func(b storage.Base) bool { return b.Name == name }); i >= 0 {
		return &bases[i], nil
	}
	return nil, cmp.Or(err, fmt.Errorf("there is no base %s; `handoff base list` shows the bases", name))
}

func baseAddCommand() *cobra.Command {
	var disk, memory, domain string
	cmd := &cobra.Command{
		Use:   "add NAME (--disk IMG [--memory SAVE_FILE] | --domain DOMAIN)",
		Short: "Index a base, so that what a guest shares with it need not be sent",
		Long: `Index a base, so that what a guest shares with it need not be sent.

Add the same files on both hosts; the names need not match. IMG is used where it
is, and should not change. The pages of SAVE_FILE are copied.

--domain copies the domain's first disk, and its memory if it runs or has a
managed save. A running guest pauses while its memory is read.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := configfile.CheckName(args[0]); err != nil {
				return err
			}
			add := func(source storage.BaseSource) error {
				if _, err := catalog().AddBase(cmd.Context(), args[0], source); err != nil {
					return fmt.Errorf("add base %s: %w", args[0], err)
				}
				return tellDaemon()
			}
			switch {
			case (disk == "") == (domain == ""):
				return fmt.Errorf("%w: give either --disk or --domain", errUsage)
			case domain != "":
				return withDomain(domain, func(conn *virt.Conn, d virt.Domain) error {
					return addDomain(conn, d, memory, add)
				})
			}
			path, err := filepath.Abs(disk)
			if err != nil {
				return err
			}
			return add(storage.BaseSource{Disk: storage.Layer{Path: path}, Memory: savedMemory(memory)})
		},
	}
	cmd.Flags().StringVar(&disk, "disk", "", "a raw or qcow2 image")
	cmd.Flags().StringVar(&memory, "memory", "", "a file that virsh save wrote")
	cmd.Flags().StringVar(&domain, "domain", "", "a domain to take the disk and memory of")
	return cmd
}

func savedMemory(path string) func(reduce.Sink) error {
	if path == "" {
		return nil
	}
	return func(sink reduce.Sink) error { return qemu.ParseSave(path, sink) }
}

func addDomain(conn *virt.Conn, domain virt.Domain, memory string, add func(storage.BaseSource) error) error {
	definition, err := domain.Definition()
	if err != nil {
		return err
	}
	state, err := domain.State()
	if err != nil {
		return err
	}
	if err := conn.Locate(definition); err != nil {
		return err
	}
	first := slices.IndexFunc(definition.Disks, func(d domxml.Disk) bool { return d.Path != "" && !d.ReadOnly })
	if first < 0 {
		return fmt.Errorf("domain %q has no local disk", domain.Name())
	}
	if memory == "" && domxml.HasManagedSave(domain.Name()) {
		memory = domxml.ManagedSavePath(domain.Name())
	}
	if memory == "" && state != virt.Off {
		memory = filepath.Join("/var/lib/libvirt/qemu/dump", "handoff-"+rand.Text())
		// libvirt removes a dump that fails.
		if err := domain.Dump(memory); err != nil {
			return fmt.Errorf("read the memory of domain %q: %w", domain.Name(), err)
		}
		dump, err := owned.Identify(memory)
		if err != nil {
			return err
		}
		defer func() { _ = dump.Remove(memory) }() // The base is sound even if the dump cannot be removed.
	}
	disk := definition.Disks[first]
	return add(storage.BaseSource{
		Disk:     storage.Layer{Path: disk.Path, Format: storage.Format(disk.Format)},
		CopyDisk: true,
		Memory:   savedMemory(memory),
	})
}
