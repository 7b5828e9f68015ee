package virt

import (
	"slices"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"

	"handoff/internal/virt/domxml"
)

// AddOverlays has the guest write to new files, for these of its disks and from one instant on. libvirt keeps no
// record of that snapshot, and changes the stored definition too.
func (d Domain) AddOverlays(disks []domxml.Disk) error {
	definition, err := d.Definition()
	if err != nil {
		return err
	}
	snapshot := libvirtxml.DomainSnapshot{Disks: &libvirtxml.DomainSnapshotDisks{}}
	for _, disk := range definition.Disks {
		element := libvirtxml.DomainSnapshotDisk{Name: disk.Target, Snapshot: "no"}
		if i := slices.IndexFunc(disks, func(each domxml.Disk) bool { return each.Target == disk.Target }); i >= 0 {
			element.Snapshot = "external"
			element.Source = &libvirtxml.DomainDiskSource{
				File: &libvirtxml.DomainDiskSourceFile{File: disks[i].Path + domxml.OverlaySuffix},
			}
		}
		snapshot.Disks.Disks = append(snapshot.Disks.Disks, element)
	}
	xml, err := snapshot.Marshal()
	if err != nil {
		return err
	}
	const flags = libvirt.DomainSnapshotCreateDiskOnly | libvirt.DomainSnapshotCreateNoMetadata |
		libvirt.DomainSnapshotCreateAtomic
	_, err = d.conn.api.DomainSnapshotCreateXML(d.handle, xml, uint32(flags))
	return err
}

// DefinitionWithoutOverlays is Definition as it will be once the overlays of a move have been merged.
func (d Domain) DefinitionWithoutOverlays() (*domxml.Definition, error) {
	xml, err := d.conn.api.DomainGetXMLDesc(d.handle, 0)
	if err != nil {
		return nil, err
	}
	xml, err = domxml.WithoutOverlays(xml)
	if err != nil {
		return nil, err
	}
	return domxml.ParseDefinition(xml)
}

// A BlockJob is what QEMU is doing to a disk.
type BlockJob struct {
	IsActive, IsCommit bool
	// HasCaughtUp means that it has nothing left to copy.
	HasCaughtUp bool
}

// BlockJob returns that of the disk with a target.
func (d Domain) BlockJob(target string) (BlockJob, error) {
	found, kind, _, done, all, err := d.conn.api.DomainGetBlockJobInfo(d.handle, target, 0)
	isCommit := kind == int32(libvirt.DomainBlockJobTypeCommit) || kind == int32(libvirt.DomainBlockJobTypeActiveCommit)
	return BlockJob{IsActive: found != 0, IsCommit: isCommit, HasCaughtUp: done == all}, err
}

// BeginCommit has QEMU merge a disk's layers, from top down, into base. If top is the one that the guest writes to,
// the job goes on until Pivot.
func (d Domain) BeginCommit(disk domxml.Disk, top, base string) error {
	var flags libvirt.DomainBlockCommitFlags
	if top == disk.Path {
		flags = libvirt.DomainBlockCommitActive
	}
	return d.conn.api.DomainBlockCommit(d.handle, disk.Target, libvirt.OptString{base}, libvirt.OptString{top}, 0, flags)
}

// Pivot returns once the guest writes to the base of a commit that has caught up.
func (d Domain) Pivot(target string) error {
	return d.conn.api.DomainBlockJobAbort(d.handle, target, libvirt.DomainBlockJobAbortPivot)
}
