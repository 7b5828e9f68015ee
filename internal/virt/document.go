package virt

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// We edit a document by replacing parts of its text, since libvirt may have elements that are newer than our parser.

type span struct{ from, to int64 }

// An element is one of a domain's or a snapshot's, with its place in the document.
type element struct {
	name       string
	attributes []xml.Attr
	text       string
	parent     *element
	children   []*element
	// isForeign means that it is of another namespace, as <qemu:commandline> is.
	isForeign bool
	// whole runs from its start tag to its end tag, and content lies between them.
	whole, content span
}

// findElements takes any document with a domain in it, and returns those of libvirt's own namespace.
func findElements(document string) ([]*element, error) {
	found, err := findAllElements(document)
	return slices.DeleteFunc(found, func(e *element) bool { return e.isForeign }), err
}

// findAllElements leaves out metadata, which is not libvirt's.
func findAllElements(document string) (found []*element, err error) {
	decoder := xml.NewDecoder(strings.NewReader(strings.TrimRight(document, "\x00")))
	open := &element{}
	for {
		from := decoder.InputOffset()
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return found, nil
		} else if err != nil {
			return nil, fmt.Errorf("read the domain's XML: %w", err)
		}
		to := decoder.InputOffset()
		switch token := token.(type) {
		case xml.StartElement:
			open = &element{name: token.Name.Local, attributes: token.Attr, parent: open, whole: span{from: from}, content: span{from: to}}
			open.isForeign = token.Name.Space != ""
			open.parent.children = append(open.parent.children, open)
			isLibvirts := open.isBeneath("domain") || open.isBeneath("domainsnapshot")
			if isLibvirts && !open.isBeneath("metadata") {
				found = append(found, open)
			}
		case xml.CharData:
			open.text += string(token)
		case xml.EndElement:
			open.content.to, open.whole.to = from, to
			open = open.parent
		}
	}
}

func (e *element) isBeneath(name string) bool {
	return e.parent != nil && (e.parent.name == name || e.parent.isBeneath(name))
}

// isDevice reports whether the element is a device of this kind, such as "disk".
func (e *element) isDevice(kind string) bool { return e.name == kind && e.parent.name == "devices" }

// child returns the first of that name, or else an element with nothing in it.
func (e *element) child(name string) *element {
	for _, child := range e.children {
		if child.name == name {
			return child
		}
	}
	return &element{}
}

func (e *element) get(attribute string) string {
	for _, each := range e.attributes {
		if each.Name.Local == attribute {
			return each.Value
		}
	}
	return ""
}

func (e *element) set(attribute, value string) {
	for i := range e.attributes {
		if e.attributes[i].Name.Local == attribute {
			e.attributes[i].Value = value
			return
		}
	}
	e.attributes = append(e.attributes, xml.Attr{Name: xml.Name{Local: attribute}, Value: value})
}

func (e *element) unset(attributes ...string) {
	e.attributes = slices.DeleteFunc(e.attributes, func(each xml.Attr) bool { return slices.Contains(attributes, each.Name.Local) })
}

// A replacement is new text for a part of a document.
type replacement struct {
	span
	text string
}

// newStartTag has the element's attributes as they are now.
func (e *element) newStartTag() replacement {
	var tag strings.Builder
	tag.WriteString("<" + e.name)
	for _, each := range e.attributes {
		fmt.Fprintf(&tag, " %s='%s'", each.Name.Local, escaped(each.Value))
	}
	if hasNoEndTag := e.content.from == e.whole.to; hasNoEndTag {
		tag.WriteString("/")
	}
	return replacement{span{e.whole.from, e.content.from}, tag.String() + ">"}
}

func escaped(text string) string {
	var out strings.Builder
	_ = xml.EscapeText(&out, []byte(text)) // A builder takes anything.
	return out.String()
}

// replace takes replacements that do not overlap.
func replace(document string, replacements []replacement) string {
	slices.SortFunc(replacements, func(a, b replacement) int { return cmp.Compare(b.from, a.from) })
	for _, r := range replacements {
		document = document[:r.from] + r.text + document[r.to:]
	}
	return document
}
