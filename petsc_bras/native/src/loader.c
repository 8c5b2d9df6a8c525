/* The library that -dll_append names. PETSc opens it into the global scope, and with it all that it links to. Python
   packages that bring their own HDF5 would then bind to PETSc's. So it links to nothing, and opens the plugin, which
   lies beside it, in private. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <string.h>

enum { LIBRARY_ERROR = 76 }; /* PETSC_ERR_LIB */
static const char plugin_name[] = PETSCBRAS_PLUGIN;

/* Prints why dlopen() or dlsym() has failed, and returns the error code. */
static int report_failure(void)
{
  fprintf(stderr, "petsc-bras: %s; run `petsc-bras doctor`\n", dlerror());
  return LIBRARY_ERROR;
}

/* Opens the plugin and registers its types. PETSc calls this when it loads the library. */
int PetscDLLibraryRegister_petscbras(void)
{
  Dl_info self;
  char    path[4096];

  const int found = dladdr(plugin_name, &self);
  if (!found) return LIBRARY_ERROR;

  const char *slash         = strrchr(self.dli_fname, '/');
  const int   folder_length = slash ? (int)(slash + 1 - self.dli_fname) : 0;
  snprintf(path, sizeof(path), "%.*s%s", folder_length, self.dli_fname, plugin_name);

  void *plugin = dlopen(path, RTLD_NOW | RTLD_LOCAL);
  if (!plugin) return report_failure();

  int (*register_types)(void) = dlsym(plugin, "PetscBrasRegister");
  if (!register_types) return report_failure();
  return register_types();
}
