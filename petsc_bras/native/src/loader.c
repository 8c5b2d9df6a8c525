/* The library that -dll_append names. PETSc opens it into the global scope, and with it all that it links to. Python
   packages that bring their own HDF5 would then bind to PETSc's. So it links to nothing, and opens the plugin, which
   lies beside it, in private. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <string.h>

enum { LIBRARY_ERROR = 76 }; /* PETSC_ERR_LIB */
static const char plugin_name[] = PETSCBRAS_PLUGIN;

int PetscDLLibraryRegister_petscbras(void)
{
  Dl_info self;
  char    path[4096];
  void   *plugin;
  int (*register_types)(void);

  if (!dladdr(plugin_name, &self)) return LIBRARY_ERROR;
  const char *slash = strrchr(self.dli_fname, '/');
  snprintf(path, sizeof(path), "%.*s%s", slash ? (int)(slash + 1 - self.dli_fname) : 0, self.dli_fname, plugin_name);
  if ((plugin = dlopen(path, RTLD_NOW | RTLD_LOCAL)) && (register_types = dlsym(plugin, "PetscBrasRegister")))
    return register_types();
  fprintf(stderr, "petsc-bras: %s; run `petsc-bras doctor`\n", dlerror());
  return LIBRARY_ERROR;
}
