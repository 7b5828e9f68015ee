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
	"handoff/migrate/internal/replica/store"
)

// Examine leaves out the replicas that have no point, or get no more rounds.
func Examine(ctx context.Context, host *local.Host) (all []control.Readiness) {
	replicas := store.NewService(host)
	listed, _ := replicas.List() // The status lists the records that cannot be read.
	for _, replica := range listed {
		if len(replica.Points) == 0 || !replica.GetsRounds() {
			continue
		}
		var found Findings
		guest, err := replicas.NewestGuest(replica.UUID)
		if err == nil {
			err = virt.WithConn(ctx, func(conn *virt.Conn) (err error) {
				found, err = Of(ctx, host, conn, replica.Peer, guest, domxml.Promotion{})
				return err
			})
		}
		if err != nil {
			found.Obstacles = append(found.Obstacles, err.Error())
		}
		for _, target := range found.Unreplicated {
			found.Warnings = append(found.Warnings, fmt.Sprintf("its disk %s is not replicated", target))
		}
		all = append(all, control.Readiness{
			Domain: replica.Domain, UUID: replica.UUID,
			Obstacles: slices.Concat(found.Refusals, found.Obstacles), Warnings: found.Warnings,
		})
	}
	return all
}

// Findings are those of one point.
type Findings struct {
	// XML and Definition have this host's names, and the disks that the guest had.
	XML        string
	Definition *domxml.Definition
	// Refusals would keep it from being defined, Obstacles from starting, and Warnings might.
	Refusals, Obstacles, Warnings []string
	// Unreplicated are the targets of the writable disks that it would still have, and that the point lacks.
	Unreplicated []string
}

// Of takes what an operator has said of the disks that are not replicated.
func Of(
	ctx context.Context, host *local.Host, conn *virt.Conn, peer string, guest store.Guest, choice domxml.Promotion,
) (Findings, error) {
	e := &exam{host: host, peer: peer, choice: choice}
	err := e.examine(ctx, conn, guest)
	return e.Findings, err
}

type exam struct {
	Findings
	host   *local.Host
	peer   string
	choice domxml.Promotion
}

func (e *exam) examine(ctx context.Context, conn *virt.Conn, guest store.Guest) (err error) {
	renamer := plan.NewLocalRenamer(e.host, e.peer, guest.Map)
	renamer.FindNetworks(conn)
	if e.XML, err = renamer.Rename(guest.XML); err != nil {
		return err
	}
	// A point of a move's last round names the overlays that the guest had then.
	if e.XML, err = domxml.WithoutOverlays(e.XML); err != nil {
		return err
	}
	if e.Definition, err = domxml.ParseDefinition(e.XML); err != nil {
		return err
	}
	// The replicated disks become plain files, which need none of the pools and secrets that they had.
	e.choice.Disks = map[string]domxml.Images{}
	for _, target := range guest.Targets {
		e.choice.Disks[target] = domxml.Images{Chain: []domxml.Source{{Path: "/" + target, Format: "qcow2"}}}
	}
	xml, err := e.choice.Apply(e.XML)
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
		e.Refusals = append(e.Refusals, fmt.Sprintf("libvirt refuses its definition: %v", err))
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
		_, isChosen := e.choice.Paths[disk.Target]
		switch {
		case slices.Contains(replicated, disk.Target):
		case !disk.ReadOnly && !isChosen:
			e.Unreplicated = append(e.Unreplicated, disk.Target)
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
