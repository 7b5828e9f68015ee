package pipeline

import (
	"errors"
	"time"

	"handoff/internal/configfile"
	groups0 "handoff/internal/peers/groups"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
)

// mostGroupWait is how long a group member waits for another's block, before it sends that block itself.
const mostGroupWait = 15 * time.Second

// OfferGroup returns nil for a guest that is in no group.
func OfferGroup(host *local.Host, guest *domxml.Definition) *protocol.GroupOffer {
	m := host.Groups().Of(guest)
	if m.Group == "" {
		return nil
	}
	// The wait must end well before the handoff of a paused guest times out.
	timeout := min(mostGroupWait, host.Settings().PausedTimeout.Duration/2)
	return &protocol.GroupOffer{Name: m.Group, Project: m.Project, TimeoutMillis: timeout.Milliseconds()}
}

// FollowGroup gives a guest the same group membership here as it has at the source.
func FollowGroup(host *local.Host, uuid, domain string, offer *protocol.GroupOffer) error {
	if err := checkGroup(offer); err != nil {
		return err
	}
	m := groups0.Membership{UUID: uuid, Domain: domain}
	if offer != nil {
		m.Group = offer.Name
		m.Project = offer.Project
	}
	return host.Groups().Follow(m)
}

func checkGroup(offer *protocol.GroupOffer) error {
	if offer == nil {
		return nil
	}
	if project, _ := domxml.ParseProject(offer.Project); project != offer.Project {
		return errors.New("the guest's project is malformed")
	}
	return configfile.CheckName(offer.Name)
}
