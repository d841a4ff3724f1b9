# A change to a library, a table or an extract can move any spec or book, so the whole folder is checked. Such a file
# may have any name, and deleting one breaks a spec too, so the hook runs on every commit.
- id: thiele-check
  name: thiele check
  description: Run every expect line and compare every baseline, of specs and of books.
  entry: thiele check
  args: ["."]
  language: python
  pass_filenames: false
  always_run: true
