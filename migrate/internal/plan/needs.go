package plan

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"handoff/internal/virt"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// Apart from its disks and state files, nothing that a definition names goes along. The destination looks for each thing.

// offerNeeds follows the request's stored definition.
func (n *Negotiation) offerNeeds(request *protocol.PlanRequest) error {
	if n.Domain.AutostartsOnce() {
		n.Warnings = append(n.Warnings, "`virsh autostart --once` does not go along; run it for the guest at the destination")
	}
	needs, err := virt.NeedsOf(n.Migration.Get(rpc.DomainXML))
	if err != nil {
		return err
	}
	request.HasGivenXML, err = n.hasGivenXML(needs)
	if err != nil {
		return err
	}
	stored, err := virt.NeedsOf(request.StoredXML)
	if err != nil {
		return err
	}
	stored = slices.DeleteFunc(stored, func(need virt.Need) bool { return slices.ContainsFunc(needs, need.Is) })
	if !n.Client.Extensions.Has(protocol.WholeDefinitions) {
		n.warnOfUnchecked(needs, stored)
		return nil
	}
	request.Identities = map[string]string{}
	for _, need := range slices.Concat(needs, stored) {
		if identity := need.Identity(); identity != "" {
			request.Identities[need.Name] = identity
		}
	}
	for _, need := range stored {
		if _, err := os.Stat(need.Name); err == nil && need.Kind == virt.KeptState && !n.IsStopped {
			n.Warnings = append(n.Warnings, fmt.Sprintf(
				"the state in %s stays behind, since only the stored definition's <%s> names it", need.Name, need.Element))
		}
	}
	return nil
}

// hasGivenXML takes the needs of the definition that libvirt is migrating, which does not say whether that is from --xml.
func (n *Negotiation) hasGivenXML(needs []virt.Need) (bool, error) {
	if n.IsStopped {
		return false, nil
	}
	xml, err := n.Domain.MigratableXML()
	if err != nil {
		return false, err
	}
	own, err := virt.NeedsOf(xml)
	return !slices.Equal(own, needs), err
}

// warnOfUnchecked is for a peer of an earlier release. The needs of a guest that runs are proved by its QEMU's start there.
func (n *Negotiation) warnOfUnchecked(needs, stored []virt.Need) {
	unchecked := stored
	if n.IsStopped {
		unchecked = slices.Concat(needs, stored)
	}
	var names []string
	for _, need := range unchecked {
		isChecked := need.Kind.IsNetwork() && !slices.Contains(stored, need) || need.Element == "emulator"
		if need.Kind != virt.Image && need.Kind != virt.KeptState && !isChecked {
			names = append(names, need.String())
		}
	}
	if len(names) > 0 {
		n.Warnings = append(n.Warnings,
			"the destination's release of Handoff does not look for all that the guest needs to start: "+strings.Join(names, ", "))
	}
}

// A Judge looks for a guest's needs at the destination.
type Judge struct {
	Libvirt *virt.Conn
	// UUID is the guest's.
	UUID string
	// Brought has the paths that the plan fills, or has found to be shared.
	Brought []string
	// Identities are the source's, by this host's names.
	Identities map[string]string
}

// Findings are what a host has against some needs.
type Findings struct {
	// Lacks keep the guest from starting.
	Lacks []virt.Lack
	// Obstacles would lose data, or give the guest what is another's.
	Obstacles Obstacles
	Warnings  []string
}

// Examine takes the needs of one definition. With isLive, that is the one of a QEMU whose memory is to come.
func (j Judge) Examine(ctx context.Context, needs []virt.Need, isLive bool) (found Findings, err error) {
	var holders []virt.Holder
	if slices.ContainsFunc(needs, isExclusive) {
		holders, err = j.Libvirt.Holders(j.UUID)
		if err != nil {
			return found, err
		}
	}
	for _, need := range needs {
		switch lack, isLacking := j.Libvirt.Lacks(ctx, need); {
		case j.isBrought(need):
		case need.Kind == virt.MemoryFile && !isLive:
			found.Obstacles.Add(fmt.Errorf("%s would be left behind, since it goes along only in QEMU's stream; "+
				"move the guest while it runs with that memory", need))
		case !isLacking:
			found.judgePresent(need, j.Identities[need.Name])
			found.judgeHolders(need, holders)
		case need.IsOptional:
			found.warn("the guest's <%s> names %s, which was not found at the destination", need.Element, need)
		default:
			found.Lacks = append(found.Lacks, lack)
		}
	}
	return found, nil
}

func (j Judge) isBrought(need virt.Need) bool {
	if need.TemplateOf != "" {
		return slices.Contains(j.Brought, need.TemplateOf) || !isMissing(virt.Source{Path: need.TemplateOf})
	}
	return need.Kind.IsPath() && slices.ContainsFunc(j.Brought, func(path string) bool {
		return path == need.Name || need.Kind == virt.KeptState && strings.HasPrefix(path, need.Name+"/")
	})
}

// isExclusive reports whether two guests would be in each other's way over it.
func isExclusive(need virt.Need) bool {
	isFile := need.Kind == virt.Output && !strings.HasPrefix(need.Name, "/dev/")
	return isFile || need.Kind == virt.KeptState || need.Kind == virt.MemoryFile || need.Kind.IsDevice()
}

func (f *Findings) warn(format string, args ...any) {
	f.Warnings = append(f.Warnings, fmt.Sprintf(format, args...))
}

// judgePresent is for a thing that the destination has under the same name, and that may yet be another.
func (f *Findings) judgePresent(need virt.Need, atSource string) {
	here := atSource
	if atSource != "" {
		here = need.Identity()
	}
	switch {
	case need.Kind == virt.UnknownFile:
		f.warn("the guest's <%s> names %s in a way that Handoff does not know, "+
			"so it neither takes that along nor looks for it", need.Element, need)
	case need.Kind == virt.Share:
		f.warn("what is in %s does not go along; the guest gets what the destination has there", need)
	case need.Kind == virt.BootFile && here != atSource:
		f.warn("%s has other content at the destination, and the guest will start with that", need)
	case need.Kind.IsDevice() && here != atSource:
		f.Obstacles.Add(fmt.Errorf("%s is %q there, and the guest's is %q; "+
			"take the <%s> out of its definition", need, here, atSource, need.Element))
	case need.Kind.IsDevice():
		f.warn("%s does not go along; the guest gets the destination's", need)
	}
}

func (f *Findings) judgeHolders(need virt.Need, holders []virt.Holder) {
	i := slices.IndexFunc(holders, func(holder virt.Holder) bool { return holder.Is(need) })
	if i < 0 || !isExclusive(need) {
		return
	}
	holder := holders[i]
	if active := slices.IndexFunc(holders, func(holder virt.Holder) bool { return holder.IsActive && holder.Is(need) }); active >= 0 {
		holder = holders[active]
	}
	switch {
	case need.Kind == virt.KeptState, need.Kind == virt.MemoryFile:
		f.Obstacles.Add(fmt.Errorf("%s has the state of domain %q; give the guest's another path with `handoff peer map`", need.Name, holder.Domain))
	case need.Kind == virt.Output:
		f.warn("domain %q at the destination writes to %s too", holder.Domain, need.Name)
	case holder.IsActive && !need.IsOptional:
		f.Obstacles.Add(fmt.Errorf("%s is in use by domain %q; take the <%s> out of either's definition", need, holder.Domain, need.Element))
	default:
		f.warn("domain %q at the destination has %s too, and only one of the two can use it at a time", holder.Domain, need)
	}
}
