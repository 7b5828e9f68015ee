// Package readiness says whether the guest of a replica could start at the replica's host, before anyone needs it to.
package readiness

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/dustin/go-humanize"

	"handoff/internal/control"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/store"
)

// Examine leaves out the replicas that have no point, or get no more rounds.
func Examine(ctx context.Context, host *local.Host) (all []control.Readiness) {
	replicas := store.NewService(host)
	listed, _ := replicas.List() // The status lists the records that cannot be read.
	for _, replica := range listed {
		if len(replica.Points) == 0 || replica.State == control.ReplicaStopped {
			continue
		}
		e := &exam{Readiness: control.Readiness{Domain: replica.Domain, UUID: replica.UUID}, host: host, peer: replica.Peer}
		guest, err := replicas.NewestGuest(replica.UUID)
		if err == nil {
			err = virt.WithConn(ctx, func(conn *virt.Conn) error { return e.examine(ctx, conn, guest) })
		}
		if err != nil {
			e.Obstacles = append(e.Obstacles, err.Error())
		}
		all = append(all, e.Readiness)
	}
	return all
}

type exam struct {
	control.Readiness
	host *local.Host
	peer string
}

func (e *exam) examine(ctx context.Context, conn *virt.Conn, guest store.Guest) error {
	renamer, err := plan.NewRenamer(e.host, e.peer, protocol.Naming{Map: guest.Map, Destination: "THIS-HOST"})
	if err != nil {
		return err
	}
	renamer.FindNetworks(conn)
	xml, err := renamer.Rename(guest.XML)
	if err != nil {
		return err
	}
	definition, err := domxml.ParseDefinition(xml)
	if err != nil {
		return err
	}
	lacks, err := e.checkNeeds(ctx, conn, xml, definition)
	if err != nil {
		return err
	}
	for _, lack := range lacks {
		e.Obstacles = append(e.Obstacles, renamer.DescribeLack("it", lack))
	}
	if err := conn.Validate(xml); err != nil {
		e.Obstacles = append(e.Obstacles, fmt.Sprintf("libvirt refuses its definition: %v", err))
	}
	if err := conn.CompareCPU(xml); err != nil {
		e.Warnings = append(e.Warnings, fmt.Sprintf("this host may not have its CPU: %v", err))
	}
	e.checkDisks(definition.Disks, guest.Targets)
	return e.checkMemory(conn, definition.Memory)
}

func (e *exam) checkNeeds(ctx context.Context, conn *virt.Conn, xml string, d *domxml.Definition) ([]virt.Lack, error) {
	needs, err := resource.NeedsOf(xml)
	if err != nil {
		return nil, err
	}
	found, err := plan.NeedsChecker{Libvirt: conn, UUID: d.UUID, Brought: d.StatePaths}.Examine(ctx, needs, true)
	e.Obstacles = append(e.Obstacles, found.Obstacles...)
	return found.Lacks, err
}

func (e *exam) checkDisks(disks []domxml.Disk, replicated []string) {
	for _, disk := range disks {
		switch {
		case slices.Contains(replicated, disk.Target):
		case !disk.ReadOnly:
			e.Warnings = append(e.Warnings, fmt.Sprintf("its disk %s is not replicated", disk.Target))
		case disk.Path != "" && !disk.IsOptional && isAbsent(disk.Path):
			e.Obstacles = append(e.Obstacles, fmt.Sprintf("it needs %s for disk %s, which is not there", disk.Path, disk.Target))
		}
	}
}

func isAbsent(path string) bool {
	_, err := os.Stat(path)
	return err != nil
}

func (e *exam) checkMemory(conn *virt.Conn, needed int64) error {
	total, available, err := conn.HostMemory()
	if err != nil {
		return err
	}
	describe := func(has int64) string {
		return fmt.Sprintf("it has %s of memory, and this host %s", humanize.IBytes(uint64(needed)), humanize.IBytes(uint64(has)))
	}
	switch {
	case needed > total:
		e.Obstacles = append(e.Obstacles, describe(total))
	case needed > available:
		e.Warnings = append(e.Warnings, describe(available)+" to spare")
	}
	return nil
}
