package plan

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
)

// Apart from its disks and state files, nothing that a definition names goes along. The destination looks for each
// such need.

// A NeedsChecker looks for a guest's needs at the destination.
type NeedsChecker struct {
	Libvirt *virt.Conn
	// UUID is the guest's.
	UUID string
	// Brought has the paths that the plan fills, or has found to be shared.
	Brought []string
	// Identities are the source's, by this host's names.
	Identities map[string]string
}

// Findings are what is wrong with some needs on this host.
type Findings struct {
	// Lacks keep the guest from starting.
	Lacks []virt.Lack
	// Obstacles would lose data, or give the guest what is another's.
	Obstacles Obstacles
	Warnings  []string
}

// Examine takes the needs of one definition. With isLive, that is the one of a QEMU whose memory is to come.
func (c NeedsChecker) Examine(ctx context.Context, needs []resource.Need, isLive bool) (found Findings, err error) {
	var holders []virt.DomainNeed
	if slices.ContainsFunc(needs, isExclusive) {
		holders, err = c.Libvirt.NeedsOfOthers(c.UUID)
		if err != nil {
			return found, err
		}
	}
	for _, need := range needs {
		switch lack, isLacking := c.Libvirt.Lacks(ctx, need); {
		case c.isBrought(need):
		case need.Kind == resource.MemoryFile && !isLive:
			found.Obstacles.Add(fmt.Errorf("%s would be left behind, since it goes along only in QEMU's stream; "+
				"move the guest while it runs with that memory", need))
		case !isLacking:
			found.checkPresent(need, c.Identities[need.Name])
			found.checkOtherUsers(need, holders)
		case need.IsOptional:
			found.warn("the guest's <%s> names %s, which was not found at the destination", need.Element, need)
		default:
			found.Lacks = append(found.Lacks, lack)
		}
	}
	return found, nil
}

func (c NeedsChecker) isBrought(need resource.Need) bool {
	if need.TemplateOf != "" {
		return slices.Contains(c.Brought, need.TemplateOf) || !isMissing(domxml.Source{Path: need.TemplateOf})
	}
	return need.Kind.IsPath() && slices.ContainsFunc(c.Brought, func(path string) bool {
		return path == need.Name || need.Kind == resource.KeptState && strings.HasPrefix(path, need.Name+"/")
	})
}

// isExclusive reports whether two guests would be in each other's way over it.
func isExclusive(need resource.Need) bool {
	isFile := need.Kind == resource.Output && !strings.HasPrefix(need.Name, "/dev/")
	return isFile || need.Kind == resource.KeptState || need.Kind == resource.MemoryFile || need.Kind.IsDevice()
}

func (f *Findings) warn(format string, args ...any) {
	f.Warnings = append(f.Warnings, fmt.Sprintf(format, args...))
}

// checkPresent is for a thing that the destination has under the same name, and that may yet be another.
func (f *Findings) checkPresent(need resource.Need, atSource string) {
	here := atSource
	if atSource != "" {
		here = need.Identity()
	}
	switch {
	case need.Kind == resource.UnknownFile:
		f.warn("the guest's <%s> names %s in a way that Handoff does not know, "+
			"so it neither takes that along nor looks for it", need.Element, need)
	case need.Kind == resource.Share:
		f.warn("what is in %s does not go along; the guest gets what the destination has there", need)
	case need.Kind == resource.BootFile && here != atSource:
		f.warn("%s has other content at the destination, and the guest will start with that", need)
	case need.Kind.IsDevice() && here != atSource:
		f.Obstacles.Add(fmt.Errorf("%s is %q there, and the guest's is %q; "+
			"take the <%s> out of its definition", need, here, atSource, need.Element))
	case need.Kind.IsDevice():
		f.warn("%s does not go along; the guest gets the destination's", need)
	}
}

func (f *Findings) checkOtherUsers(need resource.Need, holders []virt.DomainNeed) {
	i := slices.IndexFunc(holders, func(holder virt.DomainNeed) bool { return holder.Is(need) })
	if i < 0 || !isExclusive(need) {
		return
	}
	holder := holders[i]
	active := slices.IndexFunc(holders, func(holder virt.DomainNeed) bool { return holder.IsActive && holder.Is(need) })
	if active >= 0 {
		holder = holders[active]
	}
	switch {
	case need.Kind == resource.KeptState, need.Kind == resource.MemoryFile:
		f.Obstacles.Add(fmt.Errorf("%s has the state of domain %q; "+
			"give the guest's another path with `handoff peer map`", need.Name, holder.Domain))
	case need.Kind == resource.Output:
		f.warn("domain %q at the destination writes to %s too", holder.Domain, need.Name)
	case holder.IsActive && !need.IsOptional:
		f.Obstacles.Add(fmt.Errorf("%s is in use by domain %q; take the <%s> out of either's definition",
			need, holder.Domain, need.Element))
	default:
		f.warn("domain %q at the destination has %s too, and only one of the two can use it at a time",
			holder.Domain, need)
	}
}
