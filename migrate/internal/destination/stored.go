package destination

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// With --persistent, libvirt sends a second definition, to be stored. It does so only with Finish,
// so the source sends its own copy with the plan, to be checked before any data flows.

// checkStored returns the obstacles in the definition that is to be stored.
func (t *transfer) checkStored(xml string) ([]error, error) {
	xml, err := t.editStored(xml)
	if err != nil {
		return nil, err
	}
	stored, err := domxml.ParseDefinition(xml)
	if err != nil {
		return nil, err
	}
	if err := t.locate(stored); err != nil {
		return nil, err
	}
	obstacles, warnings := t.judgeUnplanned(stored)
	t.guest.warnings = append(t.guest.warnings, warnings...)
	// The guest's present disks have been checked already.
	stored.Disks = slices.DeleteFunc(stored.Disks, func(disk domxml.Disk) bool {
		isSame := func(live domxml.Disk) bool { return slices.Equal(pathsOf(live), pathsOf(disk)) }
		return slices.ContainsFunc(t.guest.Disks, isSame)
	})
	for _, err := range t.planner.ConfineAll(stored.Disks) {
		obstacles = append(obstacles, fmt.Errorf("the definition that --persistent stores has %w. "+
			"Or take it out of that definition, as with `virsh change-media --eject --config`", err))
	}
	return obstacles, nil
}

// judgeUnplanned takes a definition that editStored and locate have been through.
func (t *transfer) judgeUnplanned(stored *domxml.Definition) (obstacles []error, warnings []string) {
	planned := *t.guest.Definition
	planned.Disks = slices.Clone(planned.Disks)
	for _, l := range t.disks.Layers() {
		if l.IsTop && l.Edit != nil { // It may have been given another path.
			disk := domxml.Disk{Source: domxml.Source{Path: l.Offer.Path}, ReadOnly: !l.IsWritable()}
			planned.Disks = append(planned.Disks, disk)
		}
	}
	guest := plan.Guest{Definition: &planned, Neighbours: t.guest.neighbours, IsStopped: t.guest.isStopped}
	return t.planner.CheckUnplanned(guest, stored)
}

func pathsOf(disk domxml.Disk) (paths []string) {
	for _, source := range disk.Chain() {
		paths = append(paths, cmp.Or(source.Pool+source.Volume, source.Path))
	}
	return paths
}

// editStored makes a stored definition name the files that the running guest gets.
func (t *transfer) editStored(document string) (string, error) {
	document, err := withOurNames(document, t.guest.request.Tether, t.guest.renamer)
	if err != nil {
		return "", err
	}
	document, err = domxml.EditDisks(document, t.followMovedDisks())
	if err != nil {
		return "", err
	}
	edits := t.disks.Edits()
	for i := range edits {
		edits[i].Target = "" // An image may be in another drive at the next boot.
	}
	return domxml.EditDisks(document, edits)
}

// followMovedDisks is for a disk to which --xml has given another path. Before 10.2, libvirt would store
// its old path, where this host has no disk, or another's.
func (t *transfer) followMovedDisks() (edits []domxml.DiskEdit) {
	for _, disk := range t.guest.Disks {
		isOfDisk := func(offer protocol.DiskOffer) bool { return offer.Target == disk.Target }
		i := slices.IndexFunc(t.guest.request.Disks, isOfDisk)
		if i < 0 || len(t.guest.request.Disks[i].Layers) == 0 {
			continue
		}
		atSource := t.guest.request.Disks[i].Layers[0].Path
		former := t.guest.renamer.Map.Path(atSource)
		if former != "" && former != disk.Path {
			edits = append(edits, domxml.DiskEdit{
				Target: disk.Target, Former: domxml.Source{Path: former}, Chain: []domxml.Source{disk.Source},
			})
		}
	}
	return edits
}

// takeStored edits and checks the definition in Finish's cookie.
func (t *transfer) takeStored(m *rpc.Migration) error {
	edited, err := t.editStored(string(m.Cookie))
	if err != nil {
		return err
	}
	m.Cookie = []byte(edited)
	cookie, err := rpc.ParseCookie(m.Cookie)
	if err != nil {
		return err
	}
	for _, stored := range cookie.Domains {
		definition, err := domxml.ParseDefinition("<domain>" + stored.Inner + "</domain>")
		if err != nil {
			return err
		}
		if definition.UUID != t.guest.UUID {
			return errors.New("the persistent definition is of another domain")
		}
		if err := errors.Join(t.confine(definition)...); err != nil {
			return err
		}
		// After a switch to post-copy, a refusal would cost the guest its memory.
		if obstacles, _ := t.judgeUnplanned(definition); len(obstacles) > 0 && !t.guest.mayPostCopy {
			return errors.Join(obstacles...)
		}
	}
	edited, err = domxml.WithOverlays(edited, t.disks.Stacks())
	m.Cookie = []byte(edited)
	return err
}

// confine checks every image that a definition names, by path or by pool.
func (t *transfer) confine(definition *domxml.Definition) []error {
	if err := t.locate(definition); err != nil {
		return []error{err}
	}
	return t.planner.ConfineAll(definition.Disks)
}

// locate asks libvirt only for a definition that has a volume.
func (t *transfer) locate(definition *domxml.Definition) error {
	if !slices.ContainsFunc(definition.Disks, func(disk domxml.Disk) bool { return disk.Pool != "" }) {
		return nil
	}
	return virt.WithConn(t.ctx, func(conn *virt.Conn) error {
		_ = conn.Locate(definition) // A pool that is not here leads to no file.
		return nil
	})
}
