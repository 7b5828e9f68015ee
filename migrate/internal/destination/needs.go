package destination

import (
	"fmt"
	"slices"

	"handoff/internal/virt"
	"handoff/internal/virt/resource"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// checkNeeds looks for all that the guest's definitions name beside their disks. It follows the disks' plan.
func (t *transfer) checkNeeds(isRefused bool) (obstacles plan.Obstacles, err error) {
	g := t.guest
	xml := g.migration.Get(rpc.DomainXML)
	needs, err := resource.NeedsOf(xml)
	if err != nil {
		return nil, err
	}
	needs = slices.DeleteFunc(needs, g.isMadeByTether)
	err = virt.WithConn(t.ctx, func(conn *virt.Conn) error {
		judge := t.newJudge(conn)
		found, err := judge.Examine(t.ctx, needs, !g.isStopped)
		if err != nil {
			return err
		}
		obstacles = found.Obstacles
		g.lacks = found.Lacks
		g.warnings = append(g.warnings, found.Warnings...)
		// A libvirt hook may yet supply what a running guest lacks. So if nothing else refuses it, libvirt decides.
		if g.request.IsCheck || g.isStopped || isRefused {
			obstacles = append(obstacles, g.whyNotStarted(conn, xml)...)
			if err := conn.CompareCPU(xml); err != nil {
				g.warnings = append(g.warnings, fmt.Sprintf("the destination may not have the guest's CPU: %v", err))
			}
		}
		stored, err := t.checkStoredNeeds(judge, needs)
		obstacles = append(obstacles, stored...)
		return err
	})
	return obstacles, err
}

func (t *transfer) newJudge(conn *virt.Conn) plan.NeedsChecker {
	judge := plan.NeedsChecker{Libvirt: conn, UUID: t.guest.UUID, Identities: map[string]string{}}
	for _, l := range t.disks.Layers() {
		judge.Brought = append(judge.Brought, l.Offer.Path)
	}
	for name, identity := range t.guest.request.Identities {
		judge.Identities[t.guest.renamer.Map.Path(name)] = identity
	}
	return judge
}

// checkStoredNeeds leaves out what has been judged for the guest's first definition.
func (t *transfer) checkStoredNeeds(judge plan.NeedsChecker, judged []resource.Need) (plan.Obstacles, error) {
	g := t.guest
	if g.request.StoredXML == "" {
		return nil, nil
	}
	xml, err := t.editStored(g.request.StoredXML)
	if err != nil {
		return nil, err
	}
	needs, err := resource.NeedsOf(xml)
	if err != nil {
		return nil, err
	}
	needs = slices.DeleteFunc(needs, func(need resource.Need) bool { return slices.ContainsFunc(judged, need.Is) })
	found, err := judge.Examine(t.ctx, needs, false)
	if err != nil {
		return nil, err
	}
	g.warnings = append(g.warnings, found.Warnings...)
	if g.request.Tether != nil {
		found.Lacks = g.warnOfLackedNetworks(found.Lacks)
	}
	name := plan.StoredName(g.isStopped)
	reasons := g.describeLacks(name, found.Lacks)
	// An operator who gives --xml may have given --persistent-xml too, which libvirt shows us only at Finish.
	mayBeAnother := g.request.HasGivenXML || !t.link.extensions.Has(protocol.WholeDefinitions)
	if mayBeAnother && !g.request.IsCheck && !g.isStopped {
		for _, reason := range reasons {
			g.warnings = append(g.warnings, "at the destination, "+reason)
		}
		return found.Obstacles, nil
	}
	obstacles := slices.Concat(found.Obstacles, reasons)
	// A fault that the first definition has too is named once, for that.
	if err := judge.Libvirt.Validate(xml); err != nil && judge.Libvirt.Validate(g.migration.Get(rpc.DomainXML)) == nil {
		obstacles.Add(fmt.Errorf("libvirt refuses %s: %w", name, err))
	}
	return obstacles, nil
}

// warnOfLackedNetworks returns the other lacks. A tethered guest needs no network of this host's until it
// starts here anew.
func (g *guest) warnOfLackedNetworks(lacks []virt.Lack) (others []virt.Lack) {
	for _, lack := range lacks {
		if lack.Kind.IsNetwork() || lack.Kind == resource.PortGroup {
			g.warnings = append(g.warnings, "at the destination, "+g.renamer.DescribeLack("the guest's next start", lack))
		} else {
			others = append(others, lack)
		}
	}
	return others
}

// whyNotStarted does not ask libvirt about a guest without an emulator, since it would only say that again.
func (g *guest) whyNotStarted(conn *virt.Conn, xml string) (reasons []string) {
	reasons = g.describeLacks("the guest", g.lacks)
	if slices.ContainsFunc(g.lacks, func(lack virt.Lack) bool { return lack.Element == "emulator" }) {
		return reasons
	}
	if err := conn.Validate(xml); err != nil {
		reasons = append(reasons, fmt.Sprintf("libvirt refuses the guest's definition: %v", err))
	}
	return reasons
}

func (g *guest) describeLacks(definition string, lacks []virt.Lack) (texts []string) {
	for _, lack := range lacks {
		texts = append(texts, g.renamer.DescribeLack(definition, lack))
	}
	return texts
}

// addLackedNetworks gives libvirt's refusal of the guest a way out, for each network or address that this host lacks.
// Any other refusal reaches the caller as libvirt made it.
func (g *guest) addLackedNetworks(refusal error) error {
	for _, lack := range g.lacks {
		if lack.Kind.IsNetwork() || lack.Kind == resource.ListenAddress {
			//nolint:errorlint // A libvirt error inside would be reported alone.
			refusal = fmt.Errorf("%s. %v", g.renamer.DescribeLack("the guest", lack), refusal)
		}
	}
	return refusal
}
