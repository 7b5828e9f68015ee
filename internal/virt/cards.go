package virt

import (
	"fmt"
	"slices"
	"strings"

	"github.com/digitalocean/go-libvirt"
)

// A Card is a network interface of a domain.
type Card struct {
	MAC string
	Plug
	// Tap is the host's device for it, while the domain runs.
	Tap            string
	HasVirtualPort bool
	IsLinkDown     bool
	Filter         Filter
}

// A Filter is a card's reference to an nwfilter.
type Filter struct {
	// Name is "" for a card without one.
	Name string
	// SnoopsDHCP means that libvirt is to learn the card's address from its leases, unless the reference HasAddress.
	SnoopsDHCP, HasAddress bool
}

// A Plug is all that a card's element says of the network that it is on.
type Plug struct {
	Kind      NetworkKind `json:"kind"`
	Name      string      `json:"name"`
	PortGroup string      `json:"portgroup,omitempty"`
	// Settings are the elements that only this network could honour, as XML.
	Settings string `json:"settings,omitempty"`
}

// A cardElement is a card with its place in a document.
type cardElement struct {
	Card
	whole, source, link *element
	settings            []*element
}

func findCards(document string) (cards []*cardElement, err error) {
	elements, err := findElements(document)
	for _, e := range elements {
		switch {
		case e.isDevice("interface"):
			cards = append(cards, &cardElement{Card: Card{Plug: Plug{Kind: NetworkKind(e.get("type"))}}, whole: e})
		case len(cards) > 0:
			cards[len(cards)-1].take(document, e)
		}
	}
	return cards, err
}

// take passes over an element that is not the card's.
func (c *cardElement) take(document string, e *element) {
	if e.name == "inbound" && e.get("floor") != "" {
		c.takeSetting(document, e.parent) // Only a network of libvirt's can promise a floor.
	}
	if e.name == "parameter" && e.parent.name == "filterref" && e.parent.parent == c.whole {
		c.Filter.take(e.get("name"), e.get("value"))
	}
	if e.parent != c.whole {
		return
	}
	switch e.name {
	case "filterref":
		c.Filter.Name = e.get("filter")
	case "mac":
		c.MAC = strings.ToLower(e.get("address"))
	case "source":
		c.source, c.Name, c.PortGroup = e, e.get(networkAttributes[c.Kind]), e.get("portgroup")
	case "target":
		c.Tap = e.get("dev")
	case "virtualport":
		c.HasVirtualPort = true
	case "link":
		c.link, c.IsLinkDown = e, e.get("state") == "down"
	case "vlan":
		c.takeSetting(document, e)
	}
}

func (f *Filter) take(parameter, value string) {
	switch parameter {
	case "CTRL_IP_LEARNING":
		f.SnoopsDHCP = strings.EqualFold(value, "dhcp")
	case "IP":
		f.HasAddress = true
	}
}

func (c *cardElement) takeSetting(document string, e *element) {
	if e.parent == c.whole {
		c.settings = append(c.settings, e)
		c.Settings += document[e.whole.from:e.whole.to]
	}
}

// Cards takes any document with a domain in it.
func Cards(document string) (cards []Card, err error) {
	found, err := findCards(document)
	for _, each := range found {
		cards = append(cards, each.Card)
	}
	return cards, err
}

// Replug puts the cards with these MAC addresses on other networks. It leaves out a card that is on none.
func Replug(document string, plugs map[string]Plug) (string, error) {
	cards, err := findCards(document)
	if err != nil {
		return "", err
	}
	var replacements []replacement
	for _, card := range cards {
		if plug, isMeant := plugs[card.MAC]; isMeant && card.source != nil {
			replacements = append(replacements, card.replug(plug)...)
		}
	}
	return replace(document, replacements), nil
}

func (c *cardElement) replug(plug Plug) []replacement {
	source := fmt.Sprintf("<source %s='%s'", networkAttributes[plug.Kind], escaped(plug.Name))
	if plug.PortGroup != "" {
		source += fmt.Sprintf(" portgroup='%s'", escaped(plug.PortGroup))
	}
	c.whole.set("type", string(plug.Kind))
	replacements := []replacement{c.whole.newStartTag(), {c.source.whole, source + "/>" + plug.Settings}}
	for _, setting := range c.settings {
		replacements = append(replacements, replacement{setting.whole, ""})
	}
	return replacements
}

// Cards returns them as they are now. A network of libvirt's that only stands for a bridge shows as that.
func (d Domain) Cards() ([]Card, error) {
	document, err := d.conn.api.DomainGetXMLDesc(d.handle, 0)
	if err != nil {
		return nil, err
	}
	return Cards(document)
}

// Replug moves a running guest's card to a network, and sets its link.
func (d Domain) Replug(mac string, plug Plug, isLinkDown bool) error {
	document, err := d.conn.api.DomainGetXMLDesc(d.handle, 0)
	if err != nil {
		return err
	}
	cards, err := findCards(document)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(cards, func(card *cardElement) bool { return card.MAC == mac && card.source != nil })
	if i < 0 {
		return fmt.Errorf("the guest has no card %s", mac)
	}
	card := cards[i]
	state := "up"
	if isLinkDown {
		state = "down"
	}
	plug.Settings += "<link state='" + state + "'/>"
	if card.link != nil {
		card.settings = append(card.settings, card.link)
	}
	edited := replace(document, card.replug(plug))
	end := card.whole.whole.to + int64(len(edited)-len(document))
	return d.conn.api.DomainUpdateDeviceFlags(d.handle, edited[card.whole.whole.from:end], libvirt.DomainDeviceModifyLive)
}

// Has reports whether a card could be plugged in there now.
func (c *Conn) Has(plug Plug) bool {
	if plug.Kind == VirtualNetwork {
		return c.hasActiveNetwork(plug.Name)
	}
	return hasCard(plug.Name)
}
