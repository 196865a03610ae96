// Package upgrade runs the first release beside this one, and upgrades rings that the first release made.
// Its tests are built only with the tag "upgrade", and need git and the repository's history.
package upgrade
